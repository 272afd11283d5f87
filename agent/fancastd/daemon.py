"""`fancastd run`: start-up, take-over, and the loop that follows the router."""

import contextlib
import logging
import os
import select
import signal
import socket
import time
from collections.abc import Callable, Iterator
from typing import Any

from pyroute2 import NetlinkError

from fancast.errors import FancastError
from fancast.version import __version__
from fancastd import handback, notify, privileges, schema
from fancastd.config import Config, read_config
from fancastd.control import STATE_MAPS
from fancastd.devices import Devices
from fancastd.domain.domain import Domain
from fancastd.exporter import MetricsServer
from fancastd.kernel import machine
from fancastd.kernel.compiler import compile_image
from fancastd.kernel.image import Image
from fancastd.kernel.monitor import Change, Monitor
from fancastd.kernel.netlink import Netlink
from fancastd.kernel.objects import Objects
from fancastd.memory import Sweeper
from fancastd.metrics import RouterCollector
from fancastd.policy import programs
from fancastd.records import Records
from fancastd.router import Router
from fancastd.state import Generation, State
from fancastd.timers import earliest

# Some changes are not announced, such as a new qdisc or another program leaving a hook.
RECHECK_INTERVAL = 5.0
RETRY_INTERVAL = 0.5

log = logging.getLogger("fancastd")


def run(path: str) -> None:
    """Everything that can be refused is tried before the kernel is changed."""
    config = read_config(path)
    config.read_secrets()
    privileges.require(privileges.to_start(config))
    machine.require_kernel()
    with _signals() as signals:
        image = compile_image()
        state = State.here()
        with state.locked(), contextlib.closing(Daemon(path, config, state)) as daemon:
            daemon.start(image)
            daemon.serve(signals)
    log.info("stopped. Forwarding goes on until 'fancastd detach'.")


class Daemon:
    _router: Router
    _records: Records
    _objects: Objects

    def __init__(self, path: str, config: Config, state: State) -> None:
        self._path = path
        self._config = config
        self._state = state
        self._sweeper = Sweeper()
        self._is_half_undone = False
        self._status: dict[str, Any] = {}
        self._generation: Generation | None = None
        self._control_state: dict[str, Any] = {}
        self._metrics = MetricsServer(
            RouterCollector(lambda: self._generation, lambda: self._status | self._control_state)
        )
        self._domain = Domain()
        self._netlink = Netlink()
        # Subscribed before the first look at the router, so that no change falls between.
        self._monitor = Monitor(self._netlink.netdev_group)

    def close(self) -> None:
        self._domain.close()
        self._monitor.close()
        self._netlink.close()

    def start(self, image: Image) -> None:
        """If it fails, whatever forwarded before goes on as it was."""
        config = self._config
        self._metrics.listen(config.metrics.endpoint)
        self._generation = old = self._state.live()
        same = old is not None and old.objects.image.digest == image.digest
        with self._domain.changing_to(config.domain, has_edge=config.has_edge):
            report = self._resume(old) if old and same else self._take_over(image, old)
        privileges.shed()
        self._turn(at_once=True)
        self._publish(report)
        names = (report["address"], report["ipv4_address"])
        name = next((f" as {each}" for each in names if each not in ("::", "0.0.0.0")), "")
        log.info("%s%s", "resumed" if same else "running", name)
        notify.ready(f"running{name}")

    def _resume(self, generation: Generation) -> dict[str, Any]:
        """The maps are in use, so a failure is undone with the last agent's configuration."""
        self._drive(generation.objects)
        self._prepare(self._config)
        try:
            return self._apply(self._config, self._records.restore)
        except Exception:
            with contextlib.suppress(Exception):  # the first failure is the one to report
                last = schema.validate(Config, self._state.read("config"), "config.json")
                self._apply(last, self._records.restore)
            raise

    def _take_over(self, image: Image, old: Generation | None) -> dict[str, Any]:
        """New programs get new maps, and replace the old ones hook by hook."""
        with contextlib.ExitStack() as undo:
            undo.callback(self._state.unstage, image)
            new = Generation(self._state.stage(image, programs(self._config)), [])
            if old:
                new.objects.adopt(old.objects, STATE_MAPS)
            self._drive(new.objects)
            undo.callback(self._state.write, "config", self._state.read("config"))
            undo.callback(
                handback.remember(self._netlink, self._state, old.objects if old else None)
            )
            self._prepare(self._config)
            report = self._apply(self._config, self._records.restore)
            if old:
                # The old maps stay open: a scrape may be reading them, or a packet still in them.
                new.carried = old.counters()
            self._state.commit(new)
            undo.pop_all()
        self._generation = new
        return report

    def _drive(self, objects: Objects) -> None:
        self._objects = objects
        self._router = Router(self._netlink, objects, self._domain, self._state.directory)
        self._records = Records(self._state, self._router.control)

    def _prepare(self, config: Config) -> None:
        """Asks the kernel for the programs and the loop. No packet meets them until _apply()."""
        for name in programs(config):
            self._objects.programs[name]  # which loads it
        if config.needs_loop:
            Devices(self._netlink, self._state.directory).ensure_loop(self._netlink.links())

    def _apply(
        self, config: Config, restore: Callable[[float], None] = lambda _: None
    ) -> dict[str, Any]:
        self._domain.translations.routers = config.routers()
        self._router.policy.apply(config)
        report = self._router.reconcile(config, restore)
        document = config.model_dump(mode="json", exclude_unset=True)
        if document != self._state.read("config"):
            self._state.write("config", document)
        return report

    def serve(self, signals: socket.socket) -> None:
        control = self._router.control
        recheck_at = time.monotonic() + RECHECK_INTERVAL
        while True:
            due = earliest((recheck_at, control.deadline(), self._records.deadline())) or 0.0
            sources = (signals, *self._monitor.sockets, self._router.shapes.requests)
            _wait([*sources, *control.sources()], due - time.monotonic())
            received = _received(signals)
            if received & {signal.SIGINT, signal.SIGTERM}:
                control.stop()
                self._records.follow(time.monotonic(), at_once=True)
                return
            change = self._monitor.drain()
            if recheck_at <= time.monotonic():
                self._sweeper.sweep(time.monotonic())
                self._router.refresh_neighbours()
                recheck_at = time.monotonic() + RECHECK_INTERVAL
                change |= Change.PORTS

            try:
                self._follow(change, reload=signal.SIGHUP in received)
            except (OSError, NetlinkError, FancastError) as error:
                log.warning("will look at the router again: %s", error)
                recheck_at = time.monotonic() + RETRY_INTERVAL
            try:
                self._turn()
            except OSError as error:  # the kernel is short of memory, or /run is full
                log.warning("cannot keep the edge and the domain current: %s", error)
                time.sleep(RETRY_INTERVAL)

    def _turn(self, *, at_once: bool = False) -> None:
        now = time.monotonic()
        self._router.control.turn(now, self._records.write_ahead)
        self._records.follow(now, at_once=at_once)
        self._control_state = self._records.described | {"messages": self._records.messages}

    def _follow(self, change: Change, *, reload: bool) -> None:
        if Change.NEXT_HOPS in change:
            self._router.policy.void_caches()
        if reload:
            with notify.reloading():
                self._reload()
        if self._is_half_undone:
            self._apply(self._config)
            self._is_half_undone = False
        if Change.PORTS in change:
            self._publish(self._router.reconcile(self._config))
        self._router.build_shapes()

    def _reload(self) -> None:
        try:
            config = read_config(self._path)
            config.read_secrets()
            report = self._change_to(config)
        except Exception as error:
            is_a_bug = not isinstance(error, FancastError | OSError | NetlinkError)
            log.error("the last good configuration stays in force: %s", error, exc_info=is_a_bug)
            return
        self._config, self._is_half_undone = config, False
        self._turn(at_once=True)
        self._publish(report)
        log.info("reloaded %s", self._path)

    def _change_to(self, config: Config) -> dict[str, Any]:
        """All of it takes effect, or none.

        The ports, the programs and the loop are asked for first, since no packet notices them.
        Only a failure after that, such as a full map, has to be undone in the forwarding plane.
        """
        with contextlib.ExitStack() as undo:
            undo.callback(self._metrics.listen, self._config.metrics.endpoint)
            self._metrics.listen(config.metrics.endpoint)
            with self._domain.changing_to(config.domain, has_edge=config.has_edge):
                self._prepare(config)
                undo.callback(self._undo, self._records.remember(time.monotonic()))
                report = self._apply(config)
            undo.pop_all()
        return report

    def _undo(self, bring_back: Callable[[float], None]) -> None:
        """Puts back the last good settings, and the groups and members that the new ones ended."""
        try:
            self._apply(self._config, bring_back)
        except (OSError, NetlinkError, FancastError):
            self._is_half_undone = True  # _follow() tries again, and logs why it cannot

    def _publish(self, report: dict[str, Any]) -> None:
        endpoint = self._metrics.endpoint
        metrics = f"http://{endpoint}/metrics" if endpoint else None
        status = {"pid": os.getpid(), "version": __version__, "metrics": metrics, **report}
        if status == self._status:
            return
        for warning in status["warnings"]:
            if warning not in self._status.get("warnings", ()):
                log.warning("%s", warning)
        for port in status["interfaces"]:
            if port not in self._status.get("interfaces", ()):
                notes = "".join(f"; {note}" for note in port["notes"])
                log.info(
                    "%s: in %s, out %s%s", port["name"], port["ingress"], port["egress"], notes
                )
        self._state.write_status(status)
        self._status = status


@contextlib.contextmanager
def _signals() -> Iterator[socket.socket]:
    """Turns signals into bytes on a socket, so that none lands in the middle of a change."""
    reader, writer = socket.socketpair(type=socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
    with reader, writer:
        signal.set_wakeup_fd(writer.fileno())
        for number in (signal.SIGHUP, signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: None)
        try:
            yield reader
        finally:
            signal.set_wakeup_fd(-1)


def _wait(sources: list[Any], timeout: float) -> None:
    poller = select.poll()
    for source in (each for each in sources if each is not None):
        poller.register(source, select.POLLIN)
    poller.poll(max(0.0, timeout) * 1000)


def _received(signals: socket.socket) -> set[int]:
    try:
        return set(signals.recv(64))
    except BlockingIOError:
        return set()
