import pytest

import ulfd
from ulfd.formats.atomic import atomic_path


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "file").write_text("old")
    with pytest.raises(ulfd.UlfdError, match="No space left"), atomic_path(tmp_path / "file") as partial:
        partial.write_text("half")
        raise OSError(28, "")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("file", "old")]
