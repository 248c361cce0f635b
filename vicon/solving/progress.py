"""What a run shows while it works: a log, a progress bar, or nothing."""

from __future__ import annotations

from typing import Any

from vicon.engines.run import Run

_BAR_AFTER_SECONDS = 2.0


class Progress:
    """verbose=True logs each recorded step, None shows a bar on long runs, and False is silent."""

    def __init__(self, verbose: bool | None, method: str, size: int) -> None:
        self.verbose, self.method = verbose, method
        self._bar: Any = None
        self._logged = -1.0
        if verbose:
            print(f"vicon: {method} on {size} variables")
            print(f"{'iteration':>10} {'seconds':>9} {'residual':>10} {'value':>16} {'step':>10}")

    def update(self, run: Run) -> None:
        iteration, seconds, residual, value, step = run.rows[-1][:5]
        if self.verbose and not run.is_provisional and iteration > self._logged:
            self._logged = iteration
            shown = "" if value != value else f"{value:.9g}"
            print(f"{iteration:>10} {seconds:>9.3f} {residual:>10.2e} {shown:>16} {step:>10.2e}")
        elif self.verbose is None and run.seconds > _BAR_AFTER_SECONDS:
            if self._bar is None:
                from tqdm.auto import tqdm  # slow to import, and short runs never need it

                self._bar = tqdm(
                    desc=self.method,
                    total=run.max_iters,
                    initial=iteration,
                    leave=False,
                    miniters=0,
                )
            self._bar.set_postfix_str(f"residual {residual:.1e}", refresh=False)
            self._bar.update(iteration - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
