"""A page is a function from its settings, which are also its URL, to named pieces of HTML."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import Any, ClassVar, TypeVar

import panel as pn
from markupsafe import Markup

from brainlake.dashboards.cached_store import CachedStore
from brainlake.dashboards.markup import address, empty
from brainlake.errors import BrainlakeError

T = TypeVar("T")
Message = dict[str, Any]


class NothingToShow(BrainlakeError):
    """Raised by a page that has no content yet. Its `html` says how to get some."""

    def __init__(self, title: str, advice: str, command: str = "") -> None:
        super().__init__(f"{title}. {advice}")
        self.html = empty(title, advice, command)


class Page(ABC):
    """One page in one browser tab. A method `on_<action>` answers the messages of that action."""

    route: ClassVar[str]
    # The settings that its address may hold. People keep addresses, so these are for good.
    parameters: ClassVar[tuple[str, ...]] = ()

    def __init__(self, store: CachedStore, settings: dict[str, str], read_only: bool) -> None:
        self.store, self.settings, self.read_only = store, settings, read_only
        self.plot = pn.Row(sizing_mode="stretch_width", margin=0)
        self.rater = ""
        # Plots are drawn only after the rest is on screen.
        self.is_shown = False
        # For what happens outside a message, such as a tap on a plot.
        self.dispatch: Callable[[Message], None] = lambda message: None
        self._remembered: dict[str, tuple[Hashable, Any]] = {}

    @abstractmethod
    def skeleton(self) -> Markup:
        """Return the fixed frame, with a `slot` for each piece."""

    @abstractmethod
    def render(self) -> dict[str, Any]:
        """Return the pieces of HTML, by the names of their slots."""

    def watched(self) -> Hashable:
        """Return a value whose change makes the page render again."""
        return self.store.state()

    def tip(self, picture: str, x: float, y: float) -> str:
        """Return the text for the pointer at (x, y), as fractions of the named picture's size."""
        return ""

    def remember(self, name: str, key: Hashable, build: Callable[[], T]) -> T:
        """Return what `build` last gave under `name`, unless `key` has changed since."""
        if name not in self._remembered or self._remembered[name][0] != key:
            self._remembered[name] = key, build()
        return self._remembered[name][1]

    def get(self, name: str, default: str = "") -> str:
        return self.settings.get(name) or default

    def no_scans(self) -> NothingToShow:
        command = f"brainlake ingest {self.store.root.name} DIR"
        return NothingToShow("No scans yet", "They appear here as they are stored.", command)

    def chosen_measure(self) -> str:
        if not self.get("measure"):
            if not (names := self.store.measures):
                raise self.no_scans()
            self.settings["measure"] = names[0]
        return self.settings["measure"]

    def check_writable(self) -> None:
        if self.read_only:
            raise BrainlakeError("This server is read-only, so nothing was saved.")

    def on_set(self, message: Message) -> Message | None:
        self.settings[str(message["name"])] = str(message["value"])
        return None

    def on_open(self, message: Message) -> Message:
        return {"open": address("subject", measure=message["measure"], subject=message["subject"])}

    def on_ready(self, message: Message) -> Message:
        self.is_shown, self.rater = True, self.rater or str(message["rater"])
        return {"ready": True}
