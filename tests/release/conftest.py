import shutil

import pytest

from support.programs import ROOT, run


@pytest.fixture(scope="session")
def repository(tmp_path_factory):
    """A git repository outside the checkout, holding the working tree as it is now."""
    folder = tmp_path_factory.mktemp("repository")
    for name in run("git", "ls-files", "-co", "--exclude-standard", cwd=ROOT).stdout.splitlines():
        if (ROOT / name).exists() and not name.startswith("tests/data"):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
    run("git", "init", "-q", "-b", "main", cwd=folder)
    run("git", "add", ".", cwd=folder)
    run(
        "git",
        "-c",
        "user.name=test",
        "-c",
        "user.email=test@localhost",
        "commit",
        "-qm",
        "Test",
        cwd=folder,
    )
    return folder
