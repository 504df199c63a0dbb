"""Walk the elements of an XDMF document, through its includes and references."""

import re
from pathlib import Path
from xml.etree.ElementTree import Element

from gofd_mpi.errors import MeshError
from gofd_mpi.io.read.parsing import companion, parse_xml, read_plain, read_text, unsupported

# A longer chain of includes or references is taken for a cycle. Too low a limit refuses valid
# files, and a much higher one would exceed Python's recursion limit.
_MAX_DEPTH = 20


class Tree:
    """The XML document at `path`, with those that it includes from local files."""

    def __init__(self, path: Path) -> None:
        self._documents: dict[Path, Element] = {}
        self._origins: dict[Element, Path] = {}
        self.root = self._document(path.absolute())

    def children(self, parent: Element, tag: str) -> list[Element]:
        """Return the children with this tag, be they in place, included or referred to."""
        found = [element for child in parent for element in self._expand(child, _MAX_DEPTH)]
        return [self._resolve(element) for element in found if element.tag == tag]

    def text(self, element: Element) -> str:
        """Return an element's text, with any that it includes."""
        parts = [element.text or ""]
        for child in element:
            if child.get("parse") == "text":
                parts.append(read_text(self.file(child, child.attrib["href"])))
            parts.append(child.tail or "")
        return " ".join(parts).strip()

    def file(self, element: Element, name: str) -> Path:
        """Return the file that an element calls `name`."""
        return companion(self._origins[element], name)

    def _document(self, path: Path) -> Element:
        """Return the parent of a file's root element."""
        if path not in self._documents:
            document = Element("")
            self._documents[path] = document
            document.append(parse_xml(read_plain(path)))
            self._origins |= dict.fromkeys(document.iter(), path)
        return self._documents[path]

    def _expand(self, element: Element, depth: int) -> list[Element]:
        if not element.tag.endswith("}include") or element.get("parse") == "text":
            return [element]
        if not depth:
            raise MeshError("its includes go round in a circle")
        name = element.get("href")
        pointer = element.get("xpointer", "element(/1)").strip()
        document = self._document(self.file(element, name) if name else self._origins[element])
        if steps := re.fullmatch(r"element\(((?:/\d+)+)\)", pointer):
            targets = [document]
            for step in map(int, steps[1].split("/")[1:]):
                targets = [child for target in targets for child in target[step - 1 : step]]
        elif path := re.fullmatch(r"xpointer\((.*)\)", pointer, re.DOTALL):
            targets = _select(document, path[1])
        else:
            raise unsupported(f"the include {pointer}")
        if not targets:
            raise MeshError(f"its include {pointer} leads nowhere")
        return [found for target in targets for found in self._expand(target, depth - 1)]

    def _resolve(self, element: Element) -> Element:
        for _ in range(_MAX_DEPTH):
            reference = element.get("Reference")
            if not reference:
                return element
            path = self.text(element) if reference == "XML" else reference
            document = self._documents[self._origins[element]]
            targets = _select(document, path)
            if not targets:
                raise MeshError(f"its reference {path} leads nowhere")
            element = targets[0]
        raise MeshError("its references go round in a circle")


def _select(document: Element, path: str) -> list[Element]:
    """Return what an XPath selects, in the forms that XDMF's writers use."""
    path, _, choice = path.strip().partition("[self::")
    tags = re.findall(r"self::(\w+)", f"self::{choice}")
    # ElementTree counts [k] among all siblings, not among those that pass the test before it.
    first, *rest = re.split(r"(?<=\])\[(\d+)\]", path)
    try:
        found = document.findall(f".{first}")
        for place, steps in zip(map(int, rest[::2]), rest[1::2], strict=True):
            found = [e for parent in found[place - 1 : place] for e in parent.findall(f".{steps}")]
    except (SyntaxError, KeyError, TypeError):
        raise unsupported(f"the XPath {path}") from None
    return [element for element in found if not tags or element.tag in tags]
