"""Cases from and to pandapower, pandapipes, MATPOWER and GIS layers."""

from typing import TYPE_CHECKING

from iesenv._extras import lazy_exports as _lazy_exports
from iesenv.convert._draft import ImportNote
from iesenv.convert._gis import import_gis
from iesenv.convert._import import from_networks, import_files

if TYPE_CHECKING:
    from iesenv.convert._export import export, to_networks

__all__ = ["ImportNote", "export", "from_networks", "import_files", "import_gis", "to_networks"]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


# An export needs the compiled physics, and most imports do not.
__getattr__ = _lazy_exports(__name__, dict.fromkeys(("export", "to_networks"), "iesenv.convert._export"))
