"""The `ti` section, and the settings that follow from a TI radar's own configuration file and board."""
