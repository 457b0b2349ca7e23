"""The files and packets of TI's DCA1000 capture card."""
