"""Single requests to a UM-Bridge server, and what its answers mean."""

import json
import re
import time
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import optional_module
from .external_model import ModelError

_SERVER_TROUBLE = (408, 429, 502, 503, 504)
# A load balancer passes on its own client's error as a 500, when a back end is down.
_LOST_BACK_END = re.compile(r"failed with error type|Could not establish connection")
# A Python server prints its numbers, and not all of those are JSON.
_SPELLINGS = {"nan": "NaN", "-nan": "NaN", "inf": "Infinity", "-inf": "-Infinity"}


class Server(NamedTuple):
    url: str
    name: str
    config: dict[str, Any] | None
    timeout: float
    retries: int

    def ask(self, route: str, key: str) -> Any:
        """Ask the server for a fact about the model."""
        response = self._post(route, self.timeout, insist=True)
        try:
            return response.json()[key]
        except (ValueError, KeyError):
            raise self._refused(response) from None

    def compute(
        self, route: str, timeout: float, insist: bool = False, **content: Any
    ) -> np.ndarray | str | None:
        """Return the flat output, the text of an error, or None after a timeout.

        To `insist` is to take an error or a timeout as the server's fault.
        """
        response = self._post(route, timeout, insist, **content)
        if response is None:
            return None
        if response.status_code == 500:
            return f"The model raised an error on the UM-Bridge server: {_error_text(response)}"
        try:
            text = re.sub(r"-?\b(nan|inf)\b", lambda word: _SPELLINGS[word[0]], response.text)
            return np.hstack(
                [np.zeros(0), *(np.array(o, float) for o in json.loads(text)["output"])]
            )
        except (ValueError, KeyError, TypeError):
            raise self._refused(response) from None

    def _post(self, route: str, timeout: float, insist: bool, **content: Any) -> Any:
        requests = optional_module("requests", "umbridge")
        body = {"name": self.name, "config": self.config or {}, **content}
        for attempt in range(self.retries + 1):
            time.sleep(attempt and min(0.25 * 2**attempt, 30))
            try:
                response = requests.post(
                    f"{self.url}/{route}", json=body, timeout=(min(self.timeout, 10), timeout)
                )
            except requests.RequestException as error:
                if isinstance(error, requests.ReadTimeout) and not insist:
                    return None
                reason = type(error).__name__
                continue
            status = response.status_code
            is_lost = status == 500 and (insist or _LOST_BACK_END.search(_error_text(response)))
            if status not in _SERVER_TROUBLE and not is_lost:
                return response
            reason = f"HTTP {status} {_error_text(response)[:200]!r}"
        raise self.down(f"{reason} on each of {self.retries + 1} attempts")

    def down(self, reason: str) -> ModelError:
        return ModelError(
            f"The UM-Bridge server at {self.url} is not answering ({reason}). The run stops, "
            "since rejecting its proposals would bias the posterior. Restart the server, or raise "
            "`timeout`, and call again with the same `checkpoint` to resume."
        )

    def _refused(self, response: Any) -> ValueError:
        return ValueError(
            f"The UM-Bridge server at {self.url} did not serve {self.name!r} (HTTP "
            f"{response.status_code}: {response.text[:500]}). Check `url`, `name` and `config`."
        )


def _error_text(response: Any) -> str:
    """Return the text of a response's error, which a C++ server puts in a header."""
    return " ".join(filter(None, (response.headers.get("EXCEPTION_WHAT"), response.text[:2000])))
