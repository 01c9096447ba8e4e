"""Delays frames from the tap device nearI to farI, for kernels without netem."""

import fcntl
import os
import select
import struct
import sys
import time
from collections import deque

_TUNSETIFF, _TAP_WITHOUT_HEADER = 0x400454CA, 0x1002


def tap(name: str) -> int:
    device = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(device, _TUNSETIFF, struct.pack("16sH22x", name.encode(), _TAP_WITHOUT_HEADER))
    return device


def main(hosts: int, delay_s: float) -> None:
    outward = {tap(f"near{i}"): tap(f"far{i}") for i in range(hosts)}
    inward = {far: near for near, far in outward.items()}
    held: deque[tuple[float, int, bytes]] = deque()
    print("ready", flush=True)
    while True:
        wait_s = max(0.0, held[0][0] - time.monotonic()) if held else None
        for device in select.select([*outward, *inward], [], [], wait_s)[0]:
            frame = os.read(device, 65536)
            if device in outward:
                held.append((time.monotonic() + delay_s, outward[device], frame))
            else:
                held.appendleft((0.0, inward[device], frame))
        while held and held[0][0] <= time.monotonic():
            _, device, frame = held.popleft()
            try:
                os.write(device, frame)
            except OSError:
                continue  # the other device is not up yet


if __name__ == "__main__":
    main(int(sys.argv[1]), float(sys.argv[2]))
