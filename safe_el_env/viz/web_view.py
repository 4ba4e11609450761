"""An environment, or the episodes of an evaluation, on a web page."""

import html
import threading
import time
from typing import TYPE_CHECKING, Any

import gymnasium as gym

from safe_el_env.base.arrays import whole_number
from safe_el_env.base.errors import missing_extra
from safe_el_env.envs.arm import ArmEnv, Info, arm_of
from safe_el_env.laws.choice import flag
from safe_el_env.viz.moments import Recorder

if TYPE_CHECKING:
    from safe_el_env.viz.page import Page

HOST, PORT = "127.0.0.1", 8080
REFRESH = 1 / 30  # s; the page is told of no more moments than this
CATCHING_UP = 0.5  # s after which it has been told of the last
MOST_MOMENTS = 12_000  # of an episode with no end; the oldest are then forgotten


def open_page(arm: ArmEnv, host: str, port: int) -> "Page":
    try:
        from safe_el_env.viz.page import Page
    except ImportError:
        raise ValueError(missing_extra("the web page", "web")) from None
    stage = arm.sights.stage
    return Page(stage, stage.covers(arm.setup.spheres), host, whole_number(port, "port", 0))


class WebView(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Shows the present episode on a web page, with a slider to go back in it. In a notebook it displays as that page.

    Args:
        host: The address to listen on. Whoever can reach it can see the page, and use its controls.
        port: The first to try; 0 takes any that is free.
        real_time: Whether a step waits until it is due.

    Attributes:
        url: The page's. It is served until `close`.
    """

    def __init__(self, env: gym.Env[Any, Any], host: str = HOST, port: int = PORT, real_time: bool = False) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, host=host, port=port, real_time=real_time)
        gym.Wrapper.__init__(self, env)
        arm = arm_of(env)
        self._dt, self.page = arm.dt * flag(real_time, "real_time"), open_page(arm, host, port)
        self.url, self._recorder, self._due, self._shown = self.page.url, Recorder(arm, self._keep_time), 0.0, 0.0
        self._is_open, self._catching_up = True, threading.Timer(0.0, bool)

    def __getstate__(self) -> Any:
        raise TypeError("a WebView has a server, and cannot be copied or pickled; its `env` can")

    def _keep_time(self) -> None:
        del self._recorder.moments[:-MOST_MOMENTS]
        self._due = max(self._due + self._dt, time.monotonic())
        time.sleep(max(self._due - time.monotonic(), 0.0))

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> Any:
        first = self.env.reset(seed=seed, options=options)
        self.page.put("now", self._recorder.moments)
        return first

    def step(self, action: Any) -> Any:
        results = self.env.step(action)
        if (is_over := any(results[-3:-1])) or time.monotonic() - self._shown >= REFRESH:
            self.page.put("now", self._recorder.moments, grows=not is_over)
            self._shown = time.monotonic()
        if not (is_over or self._catching_up.is_alive()):  # this may be the last step for a while
            self._catching_up = threading.Timer(CATCHING_UP, self.page.refresh)
            self._catching_up.daemon = True
            self._catching_up.start()
        return results

    def _repr_html_(self) -> str:
        self.page.put("now", self._recorder.moments)
        return f'<iframe src="{html.escape(self.url)}" width="100%" height="640" style="border: 0"></iframe>'

    def close(self) -> None:
        if self._is_open:
            self._is_open = False
            self._catching_up.cancel()
            self.page.close()
        super().close()
