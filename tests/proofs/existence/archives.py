"""Read and change the parts of a certificate."""

import json
import zipfile


def part(path, name):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read(name))


def replace_part(path, name, content):
    with zipfile.ZipFile(path) as archive:
        parts = {each: archive.read(each) for each in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for each, data in (parts | {name: json.dumps(content)}).items():
            archive.writestr(each, data)
