"""A compiled forwarding plane: its programs, its maps, and the names and layouts from its C."""

import ctypes
import dataclasses
from typing import Any

_SCALARS: dict[str, Any] = {
    "_Bool": ctypes.c_bool,
    "char": ctypes.c_uint8,
    "unsigned char": ctypes.c_uint8,
    "unsigned short": ctypes.c_uint16,
    "int": ctypes.c_int32,
    "unsigned int": ctypes.c_uint32,
    "unsigned long long": ctypes.c_uint64,
}


@dataclasses.dataclass(frozen=True)
class MapSpec:
    type: int
    key_size: int
    value_size: int
    max_entries: int
    flags: int
    key_layout: Any  # as bcc describes it
    value_layout: Any


@dataclasses.dataclass(frozen=True)
class ProgramSpec:
    code: str  # hexadecimal
    map_references: list[tuple[int, str]]  # where in the code a map's descriptor belongs
    subprograms: list[tuple[int, str]]  # at which instruction each starts


@dataclasses.dataclass(frozen=True)
class Image:
    digest: str
    licence: str
    maps: dict[str, MapSpec]
    programs: dict[str, ProgramSpec]
    enumerations: dict[str, dict[str, int]]

    def names(self, enumeration: str, prefix: str) -> dict[int, str]:
        """An enumeration's members, as operators see them: OUTCOME_BAD_PORTS is bad_ports."""
        return {
            value: name.removeprefix(prefix).lower()
            for name, value in self.enumerations[enumeration].items()
            if name.startswith(prefix)
        }

    def constant(self, name: str) -> int:
        """A member of an anonymous enumeration."""
        return self.enumerations[""][name]

    def to_dict(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> "Image":
        maps = {name: MapSpec(**spec) for name, spec in fields["maps"].items()}
        programs = {name: ProgramSpec(**spec) for name, spec in fields["programs"].items()}
        return cls(fields["digest"], fields["licence"], maps, programs, fields["enumerations"])


def ctype(layout: Any) -> Any:
    """The ctypes type for bcc's description of a C type."""
    if isinstance(layout, str):
        return _SCALARS[layout]
    name, members, kind = layout
    fields = []
    for member, member_layout, *dimensions in members:
        member_type = ctype(member_layout)
        fields.append((member, member_type * dimensions[0][0] if dimensions else member_type))
    # bcc spells out a structure's padding as members, and then calls it packed.
    packing = {"_pack_": 1, "_layout_": "ms"} if kind == "struct_packed" else {}
    return type(
        name,
        (ctypes.Union if kind == "union" else ctypes.Structure,),
        packing | {"_fields_": fields},
    )
