"""Does what a kubelet would for a StatefulSet's pod: writes its volumes, and prints its variables.

Usage: pod.py POD ROOT, with kubectl's list of StatefulSets, Secrets and ConfigMaps on standard input.
"""

import json
import os
import re
import sys
from base64 import b64decode
from pathlib import Path
from typing import Any

pod, root = sys.argv[1:]
objects = {(each["kind"], each["metadata"]["name"]): each for each in json.load(sys.stdin)["items"]}
spec = objects["StatefulSet", pod.rpartition("-")[0]]["spec"]["template"]["spec"]
[container] = spec["containers"]


def secret(name: str) -> dict[str, bytes]:
    return {key: b64decode(value) for key, value in objects["Secret", name]["data"].items()}


def write_volume(volume: dict[str, Any], directory: Path) -> None:
    directory.mkdir(parents=True, exist_ok=True)
    if source := volume.get("secret"):
        files = secret(source["secretName"])
    elif source := volume.get("configMap"):
        texts = objects["ConfigMap", source["name"]]["data"]
        files = {key: text.encode() for key, text in texts.items()}
    else:
        os.chown(directory, 0, spec["securityContext"]["fsGroup"])
        directory.chmod(0o2775)
        return
    for item in source.get("items") or [{"key": key, "path": key} for key in files]:
        path = directory / item["path"]
        path.write_bytes(files[item["key"]])
        path.chmod(source["defaultMode"])
        os.chown(path, 0, spec["securityContext"]["fsGroup"])


volumes = {volume["name"]: volume for volume in spec["volumes"]}
for mount in container["volumeMounts"]:
    write_volume(volumes.get(mount["name"], {}), Path(root + mount["mountPath"]))

values: dict[str, str] = {}
for variable in container["env"]:
    match variable:
        case {"valueFrom": {"secretKeyRef": {"name": name, "key": key}}}:
            value = secret(name)[key].decode()
        case {"valueFrom": {"fieldRef": {"fieldPath": "metadata.name"}}}:
            value = pod
        case _:
            value = re.sub(r"\$\((\w+)\)", lambda found: values[found[1]], variable["value"])
    values[variable["name"]] = value
    print(f"{variable['name']}={value}")
