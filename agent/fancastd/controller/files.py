"""Reads the files that the controller's settings name, and checks them without changing any."""

import os
import secrets
import ssl
from pathlib import Path

from fancast.ccsm.api import read_secret, trust
from fancast.errors import FancastError, InputError
from fancast.textfile import read_text
from fancastd.controller import store
from fancastd.controller.settings import Etcd, Settings


def check(settings: Settings) -> None:
    """Raises InputError for the first file that a controller run by this user could not use."""
    check_credentials(settings)
    if settings.etcd is None:
        _check_writable("database", settings.database)
        try:
            store.check_database(settings.database)
        except FancastError as error:
            raise InputError(str(error)) from None


def check_credentials(settings: Settings) -> None:
    """Checks the secrets, certificates and keys, which is every file but the database."""
    for key, path in (("key_file", settings.key_file), ("operator_file", settings.operator_file)):
        if os.path.lexists(path):
            read_secret(path)
        elif settings.etcd:
            raise InputError(
                f"cannot read {path}: No such file or directory.\n"
                "Controllers that share etcd need the same one. Copy it from another, or make the "
                f"first with (umask 077; openssl rand -hex 32 >{path})"
            )
        else:
            _check_writable(key, path)
    if settings.tls:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        _load_certificate(context, "tls", settings.tls.certificate_file, settings.tls.key_file)
    if settings.etcd:
        etcd_context(settings.etcd)
        etcd_password(settings.etcd)


def make_secret(path: str) -> None:
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
        print(secrets.token_hex(32), file=file, flush=True)
        os.fsync(file.fileno())


def etcd_context(settings: Etcd) -> ssl.SSLContext | None:
    """None if no member of etcd is reached by https."""
    if not any(url.startswith("https:") for url in settings.urls):
        return None
    is_folder = settings.ca_file and Path(settings.ca_file).is_dir()
    context = (
        ssl.create_default_context(capath=settings.ca_file)
        if is_folder
        else trust(settings.ca_file)
    )
    if settings.certificate_file:
        _load_certificate(context, "etcd", settings.certificate_file, settings.key_file)
    return context


def etcd_password(settings: Etcd) -> str | None:
    """The file's one line. Spaces count, because etcd allows them in a password."""
    if (path := settings.password_file) is None:
        return None
    password = read_text(path).strip("\n")
    if not password or "\n" in password:
        raise InputError(f"{path} must hold etcd's password, on one line")
    if Path(path).stat().st_mode & 0o006:
        raise InputError(f"every user may read or write {path}: chmod 600 it")
    return password


def _load_certificate(
    context: ssl.SSLContext, table: str, certificate: str, key: str | None
) -> None:
    problem = f"cannot use {table}.certificate_file and {table}.key_file"

    def refuse_passphrase() -> str:
        raise InputError(f"{problem}: {key} has a passphrase. Remove it with openssl pkey")

    try:
        for path in (certificate, key or certificate):
            Path(path).open("rb").close()  # OpenSSL would not say which file it cannot read
        context.load_cert_chain(certificate, key, refuse_passphrase)
    except ssl.SSLError:
        raise InputError(
            f"{problem}: {certificate} must be a PEM certificate, and {key or certificate} its key"
        ) from None
    except OSError as error:
        raise InputError(f"{problem}: cannot read {error.filename}: {error.strerror}") from None


def _check_writable(key: str, name: str) -> None:
    """Whether the file can be written, or made together with its folders. `key` is its setting."""
    path, problem = Path(name).absolute(), f"cannot write {name}: change {key}"
    # Path.is_dir() is not used, because it raises where access is denied.
    if os.path.isdir(path):  # noqa: PTH112
        raise InputError(f"{problem}, because that is a folder")
    folder = next(each for each in path.parents if os.path.lexists(each))
    if not os.path.isdir(folder):  # noqa: PTH112
        raise InputError(f"{problem}, because {folder} is not a folder")
    for needed in (folder, path) if os.path.lexists(path) else (folder,):
        if not os.access(needed, os.W_OK):
            raise InputError(f"{problem}, or run as a user who may write to {needed}")
