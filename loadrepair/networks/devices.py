"""Where networks run, and in what precision."""

import torch

from loadrepair.errors import InputError


def pick_device(name: str) -> torch.device:
    """`auto` is CUDA where there is one. Call this after any fork: CUDA does not survive one."""
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    if name.startswith("cuda") and not torch.cuda.is_available():
        raise InputError("No CUDA device is available to torch. Use --device cpu or auto.")
    return torch.device(name)


def mixed_precision(device: torch.device) -> torch.autocast:
    """bf16 where the hardware has it; emulated bf16 is slower than float32."""
    if device.type == "cuda":
        return torch.autocast("cuda", torch.bfloat16, enabled=torch.cuda.is_bf16_supported())
    native = device.type == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()
    return torch.autocast("cpu", torch.bfloat16, enabled=native)
