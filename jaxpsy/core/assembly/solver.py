"""HiGHS, kept silent and held to a deadline."""

import time
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Annotated, Any, Literal, NamedTuple

import highspy
import numpy as np
from numpy import ndarray
from scipy import sparse

Status = Literal["solved", "impossible", "stopped"]

_STATUSES: dict[Any, Status] = {
    highspy.HighsModelStatus.kOptimal: "solved",
    highspy.HighsModelStatus.kObjectiveTarget: "solved",
    highspy.HighsModelStatus.kInfeasible: "impossible",
    highspy.HighsModelStatus.kUnboundedOrInfeasible: "impossible",  # no programme here is unbounded
}
# Presolve compares columns in pairs without a look at the clock, which takes minutes on long rows.
_LONGEST_PRESOLVED_ROW = 2500
_GRACE = 0.05  # of its time, for HiGHS to stop by itself


class Programme(NamedTuple):
    """Maximise `gains @ x`, with `least <= matrix @ x <= most` and `lower <= x <= upper`."""

    gains: Annotated[ndarray, "variables"]
    matrix: Annotated[sparse.sparray, "rows variables"]
    least: Annotated[ndarray, "rows"]
    most: Annotated[ndarray, "rows"]
    lower: Annotated[ndarray, "variables"]
    upper: Annotated[ndarray, "variables"]
    whole: int = 0  # the first so many variables are whole numbers


class Answer(NamedTuple):
    """The best values found, if any, and a bound on the gain of all others."""

    status: Status
    values: Annotated[ndarray, "variables"] | None = None
    bound: float = np.inf
    duals: Annotated[ndarray, "rows"] | None = None  # a linear programme's, negative for a most


def solve(
    programme: Programme,
    deadline: float,
    start: Annotated[ndarray, "variables"] | None = None,
    **options: float | str,
) -> Answer:
    """Solve by a time on the monotonic clock. The options are those of HiGHS.

    Some of HiGHS's steps never look at the clock. It therefore runs in a thread, which is told to
    stop at the deadline, and isn't waited for: the best values that it has reported stand.
    """
    if (seconds := deadline - time.monotonic()) <= 0:
        return Answer("stopped")
    run = _Run(programme, start, options, deadline)
    threads = ThreadPoolExecutor(1, "highs")
    try:
        future = threads.submit(run.answer)
        done, _ = wait([future], min((1 + _GRACE) * seconds, 1e6))
        return future.result() if done else run.so_far
    finally:
        run.abandoned = True
        threads.shutdown(wait=False)


class _Run:
    """One call of HiGHS, and what it has reported so far."""

    def __init__(
        self,
        programme: Programme,
        start: ndarray | None,
        options: dict[str, float | str],
        deadline: float,
    ) -> None:
        self.programme = programme
        self.start = start
        self.options = options
        self.deadline = deadline
        self.so_far = Answer("stopped")
        self.abandoned = False

    def answer(self) -> Answer:
        highs = self._loaded()
        highs.setOptionValue("time_limit", max(self.deadline - time.monotonic(), 0.0))
        highs.run()
        status = _STATUSES.get(highs.getModelStatus(), "stopped")
        info = highs.getInfo()
        solution = highs.getSolution()
        feasible = info.primal_solution_status == int(
            highspy.SolutionStatus.kSolutionStatusFeasible
        )
        values = np.array(solution.col_value) if feasible else None
        if status == "impossible":
            return Answer(status, bound=-np.inf)
        if self.programme.whole:
            return Answer(
                status, values, self.so_far.bound if values is None else -info.mip_dual_bound
            )
        if status == "stopped":
            return Answer(status)
        return Answer(status, values, -info.objective_function_value, np.array(solution.row_dual))

    def _loaded(self) -> highspy.Highs:
        programme = self.programme
        matrix = sparse.csr_array(programme.matrix)
        rows, columns = matrix.shape
        presolve = (
            programme.whole and np.diff(matrix.indptr).max(initial=0) <= _LONGEST_PRESOLVED_ROW
        )
        highs = highspy.Highs()
        settings = {"output_flag": False, "threads": 1, "presolve": "on" if presolve else "off"}
        for name, value in (settings | self.options).items():
            highs.setOptionValue(name, value)
        highs.passModel(
            columns, rows, matrix.nnz, int(highspy.MatrixFormat.kRowwise),
            int(highspy.ObjSense.kMinimize), 0.0, -programme.gains, programme.lower,
            programme.upper, programme.least, programme.most, matrix.indptr.astype(np.int32),
            matrix.indices.astype(np.int32), matrix.data,
            (np.arange(columns) < programme.whole).astype(np.int32),
        )  # fmt: skip
        if self.start is not None:
            highs.setSolution(columns, np.arange(columns, dtype=np.int32), self.start)
        highs.cbMipImprovingSolution.subscribe(self._keep)
        highs.cbMipInterrupt.subscribe(self._check)
        return highs

    def _keep(self, event: Any) -> None:
        self.so_far = self.so_far._replace(values=np.array(event.data_out.mip_solution))

    def _check(self, event: Any) -> None:
        self.so_far = self.so_far._replace(bound=-event.data_out.mip_dual_bound)
        if self.abandoned:
            event.interrupt()
