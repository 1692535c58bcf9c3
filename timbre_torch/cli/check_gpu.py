"""`timbre-torch check-gpu`."""

import platform
from typing import TYPE_CHECKING

from timbre_torch.cli.arguments import check_device, check_range, parser_for
from timbre_torch.errors import require

if TYPE_CHECKING:
    import torch

    from timbre_torch.inference.gpu_check import Case, Finding

__all__: list[str] = []

_COLUMNS = "first call ms", "fused ms", "tensor ms", "speed-up", "difference"


def run(arguments: list[str]) -> None:
    """Print a line for each kernel on each case, and fail if any is wrong or cannot be built."""
    parser = parser_for("check-gpu")
    parser.add_argument("--device", default="cuda", help="such as cuda:1 (default: cuda)")
    parser.add_argument("--repeats", type=int, default=5, help="calls to time (default: 5)")
    options = parser.parse_args(arguments)
    check_range("--repeats", options.repeats, 1, 1000)
    device = _cuda_device(options.device)

    from timbre_torch.inference import gpu_check

    print(_hardware(device), _software(), "", sep="\n")
    print(_line("", _COLUMNS, ""))
    tried = []
    for case in gpu_check.CASES:
        print(_heading(case), flush=True)
        for finding in gpu_check.check(case, device, repeats=options.repeats):
            print(_row(finding), flush=True)
            if finding.limit is None:
                tried.append(finding)
    failed = sum(finding.fault is not None for finding in tried)
    require(not failed, f"{failed} of {len(tried)} checks failed")
    print(f"\nAll {len(tried)} checks passed.")


def _cuda_device(name: str) -> "torch.device":
    import torch

    require(name.partition(":")[0] == "cuda", f"--device must be cuda or cuda:N, not {name}")
    missing = f"there is no CUDA device to check: PyTorch {torch.__version__} finds none"
    require(torch.cuda.is_available(), missing)
    return check_device(name)


def _hardware(device: "torch.device") -> str:
    import torch

    gpu = torch.cuda.get_device_properties(device)
    memory = f"{gpu.total_memory / 2**30:.0f} GiB"
    return f"{device}: {gpu.name}, compute capability {gpu.major}.{gpu.minor}, {memory}"


def _software() -> str:
    import torch

    from timbre_torch.kernels.cuda import triton_version

    toolkit = f"ROCm {torch.version.hip}" if torch.version.hip else f"CUDA {torch.version.cuda}"
    triton = f"Triton {triton_version() or 'not installed'}"
    return f"PyTorch {torch.__version__}, {toolkit}, {triton}, Python {platform.python_version()}"


def _heading(case: "Case") -> str:
    parts = [str(case.dtype).removeprefix("torch."), f"batch {case.batch}"]
    parts += [f"{case.time} frames", f"{case.states} states"]
    if case.durations:
        parts.append(f"{len(case.durations)} durations up to {case.durations[-1]}")
    if case.by_frame:
        parts.append("scores of segments" if case.durations else "transitions for each step")
    return f"{case.twin.NAME}: {', '.join(parts)}"


def _row(finding: "Finding") -> str:
    if finding.limit is not None:
        verdict = f"not fused over {finding.limit} states: the tensor code is used"
    else:
        verdict = f"FAILED: {finding.fault}" if finding.fault else "ok"
    if finding.measures is None:
        return _line(finding.kernel, (), verdict)
    first, fused, tensor, difference = finding.measures
    times = (f"{1000 * seconds:.2f}" for seconds in (first, fused, tensor))
    return _line(finding.kernel, (*times, f"{tensor / fused:.1f}", f"{difference:.0e}"), verdict)


def _line(kernel: str, cells: tuple[str, ...], verdict: str) -> str:
    return f"  {kernel:9}{''.join(f'{cell:>14}' for cell in cells)}  {verdict}".rstrip()
