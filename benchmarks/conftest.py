"""Run each benchmark on every device present, and print the figures that it reports."""

import pytest
import torch

DEVICES = ["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"]


@pytest.fixture(params=DEVICES)
def device(request):
    return request.param


@pytest.fixture
def measure(benchmark):
    """Time a call, waiting for the GPU. Slow calls get one round, and quick ones several."""

    def run(call, *, group, rounds=3):
        def finished():
            result = call()
            if torch.cuda.is_available():
                torch.cuda.synchronize()
            return result

        benchmark.group = group
        warmup = 1 if rounds > 1 or torch.cuda.is_available() else 0
        return benchmark.pedantic(finished, rounds=rounds, warmup_rounds=warmup)

    return run


@pytest.fixture
def report(benchmark, request):
    """Add figures to the benchmark's record, and to the summary at the end."""

    def add(**figures):
        benchmark.extra_info.update(figures)
        request.node.user_properties.extend(figures.items())

    return add


def pytest_benchmark_update_machine_info(config, machine_info):
    machine_info["torch"] = {"version": torch.__version__, "threads": torch.get_num_threads()}
    machine_info["gpu"] = torch.cuda.get_device_name() if torch.cuda.is_available() else None


def pytest_terminal_summary(terminalreporter):
    reports = [r for r in terminalreporter.stats.get("passed", []) if r.user_properties]
    if reports:
        terminalreporter.section("figures")
    for report in reports:
        figures = (
            f"{k}={v:.3g}" if isinstance(v, float) else f"{k}={v}"
            for k, v in report.user_properties
        )
        terminalreporter.write_line(f"{report.head_line}: {', '.join(figures)}")
