"""How many descents a platform runs side by side at little extra cost."""

FEW_COORDINATES = 32  # up to which a CPU's time goes to launching operations, and not to their arithmetic
CPU_LANES, CPU_LANES_LARGE = 8, 4  # enough to hide that, for few and for many coordinates
WIDE_LANES, WIDE_NUMBERS = 256, 2**20  # on a GPU or TPU: the most lanes, and the most lanes × n


def lanes_for(n: int, wide: bool, devices: int = 1) -> int:
    if wide:
        lanes = min(WIDE_LANES, max(WIDE_NUMBERS // n, CPU_LANES_LARGE))
    else:
        lanes = CPU_LANES if n <= FEW_COORDINATES else CPU_LANES_LARGE
    return -(-lanes // devices) * devices
