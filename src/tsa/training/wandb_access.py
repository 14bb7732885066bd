"""Whether W&B can go online from here: the user's wish, a login, and a server that answers."""

import netrc
import os
import ssl
import sys
from contextlib import suppress
from http.client import HTTPException
from pathlib import Path
from typing import Any
from urllib.error import HTTPError, URLError
from urllib.parse import urlsplit
from urllib.request import urlopen

_PROBE_SECONDS = 5


def wanted_mode(wish: str) -> str:
    """Never "online" with no login, as the client would then ask for one."""
    # The client reads this as it is imported.
    os.environ["WANDB_ERROR_REPORTING"] = "false"
    # `wandb offline` and `wandb disabled` show in the client's settings.
    mode = wish if wish != "auto" else os.environ.get("WANDB_MODE") or _settings().mode
    if mode in ("offline", "dryrun", "disabled"):
        return mode.replace("dryrun", "offline")
    settings = _settings()
    if settings.api_key or settings.identity_token_file or _is_in_netrc(settings.base_url):
        return "online"
    if wish == "online":
        print("Warning: W&B has no login, and logs offline. Run wandb login.", file=sys.stderr)
    return "offline"


def check_server() -> None:
    """Raise if there is no way to it, which the client would take its whole timeout to say."""
    try:
        urlopen(_settings().base_url, timeout=_PROBE_SECONDS).close()
    except (OSError, HTTPException) as error:
        # The client may have certificates or a proxy of its own.
        is_untrusted = isinstance(error, URLError) and isinstance(error.reason, ssl.SSLError)
        is_there = isinstance(error, HTTPError) and error.code < 500
        has_proxy = any(name.startswith("WANDB") and "PROX" in name for name in os.environ)
        if not (is_untrusted or is_there or has_proxy):
            raise


def _settings() -> Any:
    import wandb

    return wandb.setup().settings


def _is_in_netrc(url: str) -> bool:
    homes = (Path.home() / name for name in (".netrc", "_netrc"))
    for path in [Path(os.environ["NETRC"]).expanduser()] if os.environ.get("NETRC") else homes:
        with suppress(OSError, ValueError, netrc.NetrcParseError):
            if {urlsplit(url).netloc, urlsplit(url).hostname} & netrc.netrc(path).hosts.keys():
                return True
    return False
