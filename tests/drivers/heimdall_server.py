"""Serves frames on loopback with the habits of Heimdall's server, of which the worst is to die of SIGPIPE.

It waits for each frame, sends the header and the payload apart, and compares one whole read with the request.
"""

import signal
import socket
import sys
import time
from pathlib import Path

signal.signal(signal.SIGPIPE, signal.SIG_DFL)
frame, first_wait_s = bytearray(Path(sys.argv[1]).read_bytes()), float(sys.argv[2])
port = number = 0
while True:
    with socket.create_server(("127.0.0.1", port)) as server:
        port = server.getsockname()[1]
        print(port, flush=True)
        with server.accept()[0] as client:
            request, expected = client.recv(1024), b"streaming"
            while request == expected:
                time.sleep(0.2 if number else first_wait_s)
                frame[84:88] = number.to_bytes(4, "little")
                number += 1
                client.sendall(frame[:1024])
                for start in range(1024, len(frame), 2**16):
                    time.sleep(0.01)
                    client.sendall(frame[start : start + 2**16])
                request, expected = client.recv(1024), b"IQDownload"
            print(request.decode(), flush=True)
