"""`fancast ccsm`: groups, tokens and memberships, and the operator's enrolments."""

import argparse
import contextlib
import functools
import json
import logging
import os
import stat
import sys
from collections.abc import Callable
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from fancast.command import Command, print_json, table
from fancast.errors import InputError
from fancast.textfile import MAX_SECRET_BYTES, read_text

if TYPE_CHECKING:
    from fancast.ccsm import Client, Grant

log = logging.getLogger("fancast")

TOKEN_VARIABLE = "FANCAST_TOKEN"

Action = Callable[["Client", argparse.Namespace], None]


def register(command: Command) -> None:
    family = command.add_family("ccsm", "Create CCSM groups, grant tokens and join.")

    def add(
        name: str, action: Action, summary: str, *, of_group: bool = True
    ) -> Callable[..., Any]:
        parser = family.add(name, functools.partial(_run, action), summary, reports=True)
        parser.add_argument("--config", metavar="FILE", help="default: /etc/fancast/ccsm.toml")
        if of_group:
            parser.add_argument("group", metavar="GROUP")
            ways = parser.add_mutually_exclusive_group()
            ways.add_argument("--token", metavar="T", help=f"default: ${TOKEN_VARIABLE}")
            ways.add_argument("--token-file", metavar="FILE", help="which keeps it out of 'ps'")
        return parser.add_argument

    flag = add(
        "create", _create, "Make a group, and print its primary source's token.", of_group=False
    )
    flag("--group", metavar="ADDR", help="default: the MMC chooses")
    flag("-4", "--ipv4", dest="version", action="store_const", const=4, help="choose an IPv4 group")
    flag("-6", "--ipv6", dest="version", action="store_const", const=6, help="the default")
    flag("--trees", type=int, default=1, metavar="N", help="spread it over several roots")
    flag("--share", metavar="GROUP", help="use the trees of another group of this host's")
    flag("--min-bandwidth", type=float, default=0, metavar="MBIT/S", help="of each link")
    flag("--max-delay", type=float, metavar="MS", help="of each link")
    flag("--lifetime", type=float, metavar="SECONDS", help="default: no end")
    flag = add("grant", _grant, "Make a token for another host.")
    flag("--role", required=True, choices=("receiver", "source"))
    flag("--lifetime", type=float, metavar="SECONDS", help="default: 30 days")
    flag("--seats", type=int, metavar="N", help="the most hosts that may use it (default: any)")
    flag = add("join", _join, "Hold a membership until it is stopped.")
    flag("--router", metavar="ADDR", help="the ASR, for a host behind a proxy")
    flag("--timeout", type=float, default=10.0, metavar="SECONDS", help="to join (default: 10)")
    add("deregister", _deregister, "End this host's membership, and free its seat.")
    add("revoke", _revoke, "Revoke a token.")(
        "revoked", metavar="ID", help="the token's part before its dot"
    )
    add("show", _show, "Show a group's tokens, members and trees.")
    add("delete", _delete, "End a group, with all its tokens.")
    flag = add("enrol", _enrol, "As the operator, print a new credential.", of_group=False)
    flag("name", metavar="NAME")
    flag("--router", metavar="RID", help="it is for the router with this address, and no host")
    add("expel", _expel, "As the operator, revoke a credential.", of_group=False)(
        "name", metavar="NAME"
    )
    add("status", _status, "As the operator, show the routers.", of_group=False)


def _run(action: Action, args: argparse.Namespace) -> None:
    from fancast.ccsm import Client

    if "token" in args:
        given = read_text(args.token_file, MAX_SECRET_BYTES) if args.token_file else args.token
        args.token = given or os.environ.get(TOKEN_VARIABLE)
        if not args.token:
            raise InputError(f"no token: give --token or --token-file, or set {TOKEN_VARIABLE}")
    with Client(args.config) as client:
        action(client, args)


def _report(args: argparse.Namespace, **fields: object) -> None:
    if args.json:
        print_json(fields)
    else:
        print(
            *(f"{name:8} {value}" for name, value in fields.items() if value is not None), sep="\n"
        )


def _keep_output_private() -> None:
    """A secret is about to be printed. If the shell has redirected it to a file, that file was
    made with the user's umask, which usually lets everyone read it.
    """
    try:
        mode = os.fstat(output := sys.stdout.fileno()).st_mode
        if stat.S_ISREG(mode) and mode & stat.S_IRWXO:
            os.fchmod(output, mode & stat.S_IRWXU)
    except OSError as error:
        log.warning("cannot make the output private (%s): chmod 600 it", error.strerror)


def _when(expires: float | None) -> str | None:
    return datetime.fromtimestamp(expires, UTC).isoformat(timespec="seconds") if expires else None


def _report_grant(args: argparse.Namespace, grant: "Grant") -> None:
    _keep_output_private()
    fields = {"role": grant.role, "expires": _when(grant.expires)}
    _report(args, group=str(grant.group), token=grant.token, **fields)


def _create(client: "Client", args: argparse.Namespace) -> None:
    names = ("version", "trees", "share", "min_bandwidth", "max_delay", "lifetime")
    _report_grant(args, client.create(args.group, **{name: getattr(args, name) for name in names}))


def _grant(client: "Client", args: argparse.Namespace) -> None:
    limits = {"lifetime": args.lifetime, "seats": args.seats}
    _report_grant(args, client.grant(args.group, args.token, args.role, **limits))


def _join(client: "Client", args: argparse.Namespace) -> None:
    with client.join(
        args.group, args.token, router=args.router, timeout=args.timeout
    ) as membership:
        joined = {"group": str(membership.group), "role": membership.role}
        with contextlib.suppress(KeyboardInterrupt):  # the way to leave
            print(
                json.dumps(joined) if args.json else "joined {group} as a {role}".format(**joined),
                flush=True,
            )
            membership.wait()


def _deregister(client: "Client", args: argparse.Namespace) -> None:
    client.deregister(args.group, args.token)
    _report(args, left=args.group)


def _revoke(client: "Client", args: argparse.Namespace) -> None:
    client.revoke(args.group, args.token, args.revoked)
    _report(args, revoked=args.revoked.partition(".")[0])


def _delete(client: "Client", args: argparse.Namespace) -> None:
    client.delete(args.group, args.token)
    _report(args, deleted=args.group)


def _show(client: "Client", args: argparse.Namespace) -> None:
    group = client.describe(args.group, args.token)
    if args.json:
        print_json(group)
        return
    tokens = [(t["id"], t["role"], _when(t["expires"]) or "never") for t in group["tokens"]]
    members = [
        (m["host"], m["token"], m["asr"] or "not joined", "yes" if m["served"] else "no")
        for m in group["members"]
    ]
    trees = [(tree["root"], len(tree["parents"])) for tree in group["trees"]]
    print(
        table(("TOKEN", "ROLE", "EXPIRES"), tokens),
        table(("HOST", "TOKEN", "ASR", "ON A TREE"), members),
        table(("ROOT", "LINKS"), trees, "<>"),
        sep="\n\n",
    )


def _enrol(client: "Client", args: argparse.Namespace) -> None:
    credential = client.enrol(args.name, router=args.router)
    _keep_output_private()
    if args.json:
        print_json({"name": args.name, "credential": credential})
    else:
        print(credential)


def _expel(client: "Client", args: argparse.Namespace) -> None:
    client.expel(args.name)
    _report(args, expelled=args.name)


def _status(client: "Client", args: argparse.Namespace) -> None:
    status = client.status()
    if args.json:
        print_json(status)
        return
    rows = [
        (r["name"], r["address"], r["state"], r["links"], r["entries"]) for r in status["routers"]
    ]
    counts = ", ".join(f"{count:,} {name}" for name, count in status["counts"].items())
    print(table(("ROUTER", "RID", "STATE", "LINKS", "ENTRIES"), rows, "<<<>>"), counts, sep="\n\n")
