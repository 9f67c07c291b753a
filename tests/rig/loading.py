"""Scenarios written for one test."""

from ndnweave import load_scenario


def load_with(folder, text, **files):
    """Loads `text` beside `files`, in whose names _ stands for a dot."""
    for name, content in files.items():
        encoded = content if isinstance(content, bytes) else content.encode()
        (folder / name.replace("_", ".")).write_bytes(encoded)
    (folder / "s.toml").write_text(text)
    return load_scenario(folder / "s.toml")


def costs(scenario):
    return {"-".join(link.ends): link.cost for link in scenario.links}
