import numpy as np

def create(
    At: np.ndarray,
    Bt: np.ndarray,
    noise: np.ndarray,
    C: np.ndarray,
    R: np.ndarray,
    own: np.ndarray,
    columns: np.ndarray,
    sources: np.ndarray,
    first_step: int,
    slots: int,
    period: int,
    ages: int,
    filters: bool,
    gate: float,
    ceiling: float,
    /,
) -> object: ...
def roll(
    filter: object,
    values: np.ndarray,
    arrived: np.ndarray,
    inputs: np.ndarray,
    origin: int,
    reach: int,
    since: int,
    step: int,
    stop: int,
    resume: int,
    rows: np.ndarray | None,
    /,
) -> tuple[int, int] | None: ...
def newest_row(filter: object, step: int, row: np.ndarray, /) -> None: ...
def read(filter: object, step: int, x: np.ndarray, root: np.ndarray | None, /) -> int: ...
def write(filter: object, step: int, x: np.ndarray, root: np.ndarray, /) -> int: ...
def correct(
    U: np.ndarray, H: np.ndarray, innovation: np.ndarray, change: np.ndarray, root: np.ndarray, /
) -> None: ...
def triangle(rows: np.ndarray, root: np.ndarray, /) -> None: ...
def correct_by_functions(
    x: np.ndarray,
    U: np.ndarray,
    u: np.ndarray,
    y: np.ndarray,
    table: np.ndarray,
    calls: tuple[object, ...],
    squared_gate: float,
    most_variance: float,
    result: np.ndarray,
    judged: np.ndarray,
    /,
) -> bool: ...
def predict_by_function(
    x: np.ndarray,
    U: np.ndarray,
    u: np.ndarray,
    function: object,
    parameters: object,
    is_angle: np.ndarray,
    noise: np.ndarray,
    result: np.ndarray,
    /,
) -> bool: ...
