"""`hopsight status` and `hopsight watch`."""

from __future__ import annotations

from collections.abc import Collection
from pathlib import Path

from hopsight.errors import Refused
from hopsight.health.notice import WARNING

from ..planning.page_address import DEFAULT_LISTEN, ListenAddress, listen_warning
from ..terminal.json_output import print_json
from ..terminal.progress import LiveView
from ..terminal.status import print_status
from .events import newest_events
from .follower import Follower
from .status import status_of, status_of_no_run

_PAST_WARNINGS = 4


def status_command(folder: Path, as_json: bool) -> bool:
    """Says whether the run is all right."""
    follower = Follower(folder)
    try:
        with follower.refusing():
            snapshot = follower.look()
            status = status_of(snapshot)
            warnings = newest_events(snapshot.folders, _PAST_WARNINGS, WARNING)
    except Refused as refusal:
        if as_json:
            print_json(status_of_no_run(refusal))
        raise
    if as_json:
        print_json(status)
    else:
        print_status(status, warnings)
    return bool(status["ok"])


def watch_command(folder: Path, listen: str | None, names: Collection[str]) -> None:
    """Serves until it is interrupted."""
    from .monitor import Monitor
    from .server import WatchServer

    view = LiveView()
    listen = DEFAULT_LISTEN if listen is None else listen
    address = ListenAddress.parse(listen)
    monitor = Monitor(folder)
    with WatchServer(monitor, address, names) as server:
        first = monitor.status()
        no_run = f"{first['problems'][0]} The page waits for one." if first["status"] is None else None
        for warning in filter(None, [listen_warning(listen), server.no_plots, no_run]):
            view.warn(warning)
        view.tell(f"Watching {folder} at http://{address._replace(port=server.server_address[1])}/")
        server.serve_forever()
