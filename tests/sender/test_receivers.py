import csv
import io
import re
from ipaddress import ip_address

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from fancast import Endpoint, InputError, read_receivers
from support import commands

EXPECTED = [Endpoint(ip_address("2001:db8::a"), 5004), Endpoint(ip_address("198.18.0.1"), 6000)]
CLEAN = "2001:db8::a,5004\n198.18.0.1,6000\n"


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "receivers.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_receivers(path)

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        ("# Zürich\n" + CLEAN).encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.rstrip(),
        CLEAN + "\x1a",
        *(CLEAN.replace(",", separator) for separator in (";", "\t", " ", " , ", "\u00a0")),
        "[2001:db8::a]:5004\n198.18.0.1:6000\n",
        "[2001:DB8:0::A],5004\n::ffff:198.18.0.1,06000\n",
        '"2001:db8::a","5004",\n"198.18.0.1:6000"\n',
        "# members\n\n  2001:db8::a,5004  # the first\n\t\n,\n198.18.0.1,6000\n\n",
        "address,port\n" + CLEAN,
        "sep=;\nIP Address;UDP Port\n" + CLEAN.replace(",", ";"),
        "Receivers\n" + CLEAN,
        "[addr]:port\n" + CLEAN,
        "Port,Host\n5004,2001:db8::a\n6000,198.18.0.1\n",
        "\ufeffaddr,port\n2001:db8::a,5004\n\ufeffaddr,port\n198.18.0.1,6000\n",
        "port host\n5004  2001:db8::a\n6000 198.18.0.1\n",
        'Name,IP,Port,Note\n"Hall #1, east",2001:db8::a,5004.0,\nAnn B,198.18.0.1,6000,new # ok\n',
        "address,port\n[2001:db8::a]:5004\n198.18.0.1;6000\n",
        CLEAN + CLEAN,
        # What spreadsheets write.
        'room,address,port\nHall,2001:db8::a,5004\n"Desk #2",198.18.0.1,6000\n',
        "room,address,port\nHall,2001:db8::a,5004\nDesk #2,198.18.0.1,6000\n",
        "#,address,port\n1,2001:db8::a,5004\n2,198.18.0.1,6000\n",
        "Floor 3 TVs\nOf 2031-05-06,,\n\nRoom,IP,Port\nA,2001:db8::a,5004\nB,198.18.0.1,6000",
        '"Screens, all floors";;\n;;\nIP;Port;Room\n2001:db8::a;5004;A, B\n198.18.0.1;6000;\n;;\n',
        'note,address,port\r\n"two\nlines, ""quoted""",2001:db8::a,5004\r\n,198.18.0.1,6000\r\n',
        '"address","port"\n"2001:db8::a","5004"\n"",""\n"198.18.0.1","6000"\n',
        'address;port\n="2001:db8::a";5004,00\n198.18.0.1;6000,00\n',
        "Room\tEndpoint\nHall 1\t[2001:db8::a]:5004\nHall 2\t198.18.0.1:6000\n",
        '"# a comment, with a comma",\n' + CLEAN,
        "\u200b2001:db8::a\u200e,5004\n198.18.0.1,6000\n",
    ],
)
def test_a_file_reads_the_same_however_it_was_saved(read, content):
    assert read(content) == EXPECTED


def test_a_host_name_is_resolved(read):
    ((address, port),) = read("host,port\nlocalhost:5004\n")
    assert (address.is_loopback, port) == (True, 5004)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (
            "2001:db8::a:5004",
            "cannot tell the address from the port in '2001:db8::a:5004': write [ADDR]:PORT",
        ),
        ("[2001:db8::a]", "'[2001:db8::a]' has no port"),
        ("localhost", "'localhost' has no port"),
        ("2001:db8::a,0", "'0' is not a port: use a number from 1 to 65535"),
        ("2001:db8::a,65536", "'65536' is not a port"),
        ("2001:db8::a,5.004", "'5.004' is not a port"),
        ("2001:db8::a,port", "'port' is not a port"),
        ("2001:db8::g,1", "'2001:db8::g' is not an address or a host name"),
        ("198.18.1,1", "'198.18.1' is not an address or a host name"),
        ("198.18.0.010,1", "'198.18.0.010' is not an address or a host name"),
        ("2001:db8::a,1,2", "expected an address and a port, found '2001:db8::a 1 2'"),
        ("ff0e::1,1", "ff0e::1 is not one host's address"),
        ("0.0.0.0,1", "0.0.0.0 is not one host's address"),
    ],
)
def test_a_bad_line_is_named_by_its_number(read, line, message):
    with pytest.raises(InputError, match=re.escape(f"receivers.csv, line 3: {message}")):
        read(f"# one\r\n2001:db8::1,1\r\n{line}\r\n")


@pytest.mark.parametrize("line", ["2001:db8::a,50x4", "port.example.org", "2001:db8::a"])
def test_a_bad_first_line_is_not_taken_for_a_header(read, line):
    with pytest.raises(InputError, match="line 1: "):
        read(f"{line}\n{CLEAN}")


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("Hall,,5004", "line 4: '5004' has no port"),
        ("Port Louis,pending,", "line 4: 'pending' has no port"),
        ('Hall,198.18.0.2,"5,004"', "line 4: '5,004' is not a port"),
        ("Hall,198.18.0.2,#N/A", "line 4: '#N/A' is not a port"),
        ("Hall,198.18.0.2,", "line 4: '198.18.0.2' has no port"),
        ('"a\nb",198.18.0.2,1\nHall,198.18.0,1', "line 6: '198.18.0' is not an address"),
        ('"Hall,198.18.0.2,1\nDesk,198.18.0.3,1\n",198.18.0.4,1', "line 4: a quote opens here"),
    ],
)
def test_a_bad_row_of_a_sheet_is_refused_and_never_passed_over(read, rows, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(f"Our screens\nroom,address,port\nLobby,198.18.0.1,1\n{rows}\n")


@given(
    notes=st.lists(st.text(' ,;|\t"#\n=aé1', max_size=8), min_size=3, max_size=3),
    delimiter=st.sampled_from(",;\t"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC]),
    order=st.permutations(range(3)),
)
@settings(max_examples=300)
def test_whatever_the_other_cells_hold_no_row_is_lost(read, notes, delimiter, quoting, order):
    """Python's CSV writer stands for the spreadsheet. A line that begins with # is a comment."""
    assume(order[0] != 0 or not any(note.lstrip().startswith("#") for note in notes))
    rows = [(note, f"198.18.0.{n}", 5000 + n) for n, note in enumerate(notes, start=1)]
    writer = csv.writer(text := io.StringIO(), delimiter=delimiter, quoting=quoting)
    writer.writerows([row[i] for i in order] for row in [("note", "address", "port"), *rows])
    assert read(text.getvalue()) == [(ip_address(address), port) for _, address, port in rows]


def test_a_title_with_no_header_below_it_is_refused_with_the_way_out(read):
    with pytest.raises(InputError, match=r"line 1: .* If this is a title, put # before it"):
        read(f"Monthly report\n{CLEAN}")


def test_columns_that_cannot_be_told_apart_are_refused(read):
    with pytest.raises(InputError, match="line 1: cannot tell which columns to use"):
        read("address,source port,port\n2001:db8::a,1,2\n")


def test_a_workbook_is_refused_as_such(read):
    with pytest.raises(InputError, match="is not a text file"):
        read(b"PK\x03\x04\x14\x00\x00\x00")


@pytest.mark.kernel
def test_a_name_that_does_not_resolve_is_named_by_its_line(tmp_path):
    (tmp_path / "r.txt").write_text("[::1]:1\nnobody.invalid,1\n")
    message = commands.error(
        "fancast", "send", "--receivers", tmp_path / "r.txt", prefix=("unshare", "--net")
    )
    assert "r.txt, line 2: cannot resolve 'nobody.invalid'" in message
