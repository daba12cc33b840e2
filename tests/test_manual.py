"""The manual must quote the product as it is. The build of the site checks its links."""

import ast
import re

from conftest import ROOT


def test_each_message_in_the_guide_to_troubleshooting_is_one_that_ulfd_has():
    files = [path for package in ("ulfd", "drivers") for path in (ROOT / package).rglob("*.py")]
    nodes = (node for path in files for node in ast.walk(ast.parse(path.read_text("utf-8"))))
    texts = "\n".join(node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str))
    quoted = re.findall(r'^\| "(.*?)"', (ROOT / "docs/troubleshooting.md").read_text("utf-8"), re.MULTILINE)
    assert len(quoted) > 20
    assert [part for message in quoted for part in message.split("…") if part.strip() not in texts] == []
