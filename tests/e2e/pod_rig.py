"""A stand-in for the kubelet: runs the container of a manifest in config/kubernetes under runc."""

import tempfile
from contextlib import closing
from pathlib import Path

import yaml

from bundle_rig import Container
from lab.cli import REPOSITORY
from lab.http_client import HttpClient
from lab.network import GATEWAY_V4

MANIFESTS = REPOSITORY / "config/kubernetes"


def objects_of(name):
    """By kind."""
    return {each["kind"]: each for each in yaml.safe_load_all((MANIFESTS / name).read_text())}


def write_config_map(folder, files):
    """As the kubelet does: into a new folder, to which it then turns a link."""
    version = Path(tempfile.mkdtemp(prefix="..", dir=folder))
    version.chmod(0o755)
    for name, text in files.items():
        (version / name).write_text(text)
        if not (folder / name).is_symlink():
            (folder / name).symlink_to(f"..data/{name}")
    (folder / "..data_tmp").symlink_to(version.name)
    (folder / "..data_tmp").rename(folder / "..data")


class Pod(Container):
    """The node's folders are under `node`. Each start is a new pod, with new emptyDir volumes."""

    def __init__(self, testbed, bundle, workload, config_map, secrets=None):
        super().__init__(testbed, bundle)
        self.node = testbed.folder / "node"
        self.policy_folder = testbed.folder / "config-map"
        self._scratch = testbed.folder
        self._spec = workload["spec"]["template"]["spec"]
        [self._container] = self._spec["containers"]
        self._config_map = config_map
        self._image_mounts = self.config["mounts"]
        self.policy_folder.mkdir()
        write_config_map(self.policy_folder, config_map["data"])
        self._set_process(secrets)

    def create(self):
        self.config["mounts"] = self._image_mounts + [
            self._mount(each) for each in self._container["volumeMounts"]
        ]
        self.start(lambda: self._passes("readinessProbe"))
        assert self._passes("startupProbe")
        assert self._passes("livenessProbe")

    def port(self, name_or_number):
        named = {port["name"]: port["containerPort"] for port in self._container.get("ports", [])}
        return named.get(name_or_number, name_or_number)

    def _set_process(self, secrets):
        process, security = self.config["process"], self._container["securityContext"]
        process["args"][1:] = self._container["args"]
        for variable in self._container.get("env", []):
            secret = variable["valueFrom"]["secretKeyRef"]
            process["env"].append(f"{variable['name']}={secrets[secret['name']][secret['key']]}")
        process["user"] = {"uid": security["runAsUser"], "gid": security["runAsGroup"]}
        assert security["capabilities"]["drop"] == ["ALL"]
        added = [f"CAP_{name}" for name in security["capabilities"].get("add", [])]
        process["capabilities"] = dict.fromkeys(("bounding", "effective", "permitted"), added)
        process["noNewPrivileges"] = not security["allowPrivilegeEscalation"]
        self.config["root"]["readonly"] = security["readOnlyRootFilesystem"]
        mebibytes = int(self._container["resources"]["limits"]["memory"].removesuffix("Mi"))
        self.config["linux"]["resources"]["memory"] = {"limit": mebibytes << 20}

    def _mount(self, mount):
        [volume] = [each for each in self._spec["volumes"] if each["name"] == mount["name"]]
        if "configMap" in volume:
            assert volume["configMap"]["name"] == self._config_map["metadata"]["name"]
            source = self.policy_folder
        elif "hostPath" in volume:
            source = self.node / volume["hostPath"]["path"].lstrip("/")
            source.mkdir(0o755, parents=True, exist_ok=True)
        else:
            source = Path(tempfile.mkdtemp(dir=self._scratch))
            source.chmod(0o777)
        options = ["rbind", "ro" if mount.get("readOnly") else "rw"]
        return {"destination": mount["mountPath"], "source": str(source), "options": options}

    def _passes(self, probe):
        get = self._container[probe]["httpGet"]
        address, port = get.get("host", GATEWAY_V4), self.port(get["port"])
        try:
            with closing(HttpClient(self.host, address, port)) as client:
                return client.fetch(get["path"]).status == 200
        except ConnectionError:
            return False
