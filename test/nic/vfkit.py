"""Plays a hypervisor on a Unix datagram socket: vfkit.py KIND OWN_PATH HOST_PATH.

Node has no such sockets. So the test's frames come and go on descriptor 3, each after its length.
`vfkit` connects its socket and greets; `qemu` does neither; `unnamed` has no address.
"""
import socket
import struct
import sys
import threading

kind, own_path, host_path = sys.argv[1:]
test = socket.socket(fileno=3)
test.setblocking(True)
link = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
if kind != "unnamed":
    link.bind(own_path)
if kind == "vfkit":
    link.connect(host_path)
    link.send(b"VFKT")


def to_test():
    while True:
        frame = link.recv(1 << 17)
        test.sendall(struct.pack(">I", len(frame)) + frame)


threading.Thread(target=to_test, daemon=True).start()
print("ready", flush=True)
frames = test.makefile("rb")
while length := frames.read(4):
    link.sendto(frames.read(struct.unpack(">I", length)[0]), host_path)
