"""Validates deploy/kubernetes against Kubernetes's schemas, and its flags and configs with --check.

Usage: manifests.py FAIRLAG [INSTALL_YAML]

No package carries Agones's schema. Give the install.yaml of an Agones release to have a Fleet
validated against it; its pod template is validated in any case.
"""

import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import jsonschema
import kubernetes_validate
import yaml

KUBERNETES = "1.33"
Document = dict[str, Any]


def load(path: Path) -> list[Document]:
    return [document for document in yaml.safe_load_all(path.read_text()) if document]


def forbid_unknown_keys(schema: Document) -> Document:
    """The API server drops a key that a custom resource's schema lacks, so a typo would pass."""
    if "properties" in schema:
        schema["additionalProperties"] = False
        for part in schema["properties"].values():
            forbid_unknown_keys(part)
    if "items" in schema:
        forbid_unknown_keys(schema["items"])
    return schema


def validate_fleet(fleet: Document, install: Path) -> None:
    crd = next(it for it in load(install) if it["metadata"].get("name") == "fleets.agones.dev")
    schema = crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["spec"]
    jsonschema.validate(fleet["spec"], forbid_unknown_keys(schema), jsonschema.Draft4Validator)


def check_flags(fairlag: str, pod: Document, files: dict[str, str]) -> None:
    containers = pod["spec"]["containers"] + pod["spec"].get("initContainers", [])
    container = next(it for it in containers if it["name"] == "fairlag")
    if container["image"].endswith("-agones"):
        print("its flags were NOT checked: they need a build with the feature agones")
        return
    with tempfile.TemporaryDirectory() as etc:
        for folder in ("keys", "config"):
            Path(etc, folder).mkdir()
        subprocess.run([fairlag, "keygen", f"{etc}/keys/fairlag.key"], check=True)
        for name, text in files.items():
            Path(etc, "config", name).write_text(text.replace("/etc/fairlag", etc))
        flags = [flag.replace("/etc/fairlag", etc) for flag in container["args"]]
        subprocess.run([fairlag, *flags, "--check"], check=True)


def main(fairlag: str, install: str = "") -> None:
    for path in sorted(Path("deploy/kubernetes").glob("*.yaml")):
        files: dict[str, str] = {}
        for document in load(path):
            kind = document["kind"]
            if kind == "Fleet":
                if install:
                    validate_fleet(document, Path(install))
                    print(f"{path}: the Fleet is valid")
                else:
                    print(f"{path}: Agones's own fields were NOT validated: set AGONES_INSTALL")
                kind, pod = "PodTemplate", document["spec"]["template"]["spec"]["template"]
                named = {"apiVersion": "v1", "kind": kind, "metadata": {"name": "a"}}
                document = named | {"template": pod}
            kubernetes_validate.validate(document, KUBERNETES, strict=True)
            print(f"{path}: the {kind} is valid")
            if kind == "ConfigMap":
                files |= document["data"]
            elif kind in ("DaemonSet", "PodTemplate"):
                check_flags(fairlag, document.get("spec", document)["template"], files)


if __name__ == "__main__":
    main(*sys.argv[1:])
