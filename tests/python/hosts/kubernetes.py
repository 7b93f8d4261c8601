"""The manifest of examples/deploy, on a real API server. The test stands in for the kubelet."""

import base64
import json
import os
import re
import secrets
from contextlib import ExitStack
from pathlib import Path

from hosts.network import CUSTOMERS
from hosts.supervised import Service, exercise, under
from programs import PROGRAMS, ROOT, kill, run, start, wait_for

TOOLS = Path(os.environ["KUBERNETES_PROGRAMS"])
# The seconds for which CoreDNS lets a pod's old address be cached, and a peer then takes to call.
STALE_ADDRESS = 30 + 8
MANIFEST = "examples/deploy/kubernetes.yaml"


class ControlPlane(ExitStack):
    """etcd, the API server and two controllers, on the loopback of the customers' host."""

    def __init__(self, network, directory):
        super().__init__()
        self.network, self.home = network, directory / "control-plane"
        self.config, self.processes = self.home / "kubeconfig", []

    def start(self):
        self.home.mkdir()
        key, tokens, token = self.home / "key", self.home / "tokens", secrets.token_hex()
        run(["openssl", "genrsa", "-out", str(key), "2048"])
        tokens.write_text(f"{token},admin,admin,system:masters\n")
        authority = str(self.home / "apiserver.crt")
        server = {"server": "https://127.0.0.1:6443", "certificate-authority": authority}
        config = {
            "apiVersion": "v1",
            "kind": "Config",
            "clusters": [{"name": "test", "cluster": server}],
            "users": [{"name": "test", "user": {"token": token}}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
            "current-context": "test",
        }
        self.config.write_text(json.dumps(config))

        self._start("etcd", f"--data-dir={self.home / 'etcd'}")
        self._start(
            "kube-apiserver",
            "--etcd-servers=http://127.0.0.1:2379",
            "--bind-address=127.0.0.1",
            f"--advertise-address={self.network.ipv4(CUSTOMERS)}",
            "--service-cluster-ip-range=198.51.100.0/24",
            f"--cert-dir={self.home}",
            f"--token-auth-file={tokens}",
            "--service-account-issuer=test",
            f"--service-account-key-file={key}",
            f"--service-account-signing-key-file={key}",
        )
        ready = "kubectl get --raw /readyz && kubectl get namespace default"
        wait_for("the API server", lambda: self.shell(ready, expect=None).returncode == 0)
        self._start(
            "kube-controller-manager",
            f"--kubeconfig={self.config}",
            "--controllers=statefulset,serviceaccount",
            "--leader-elect=false",
            "--secure-port=0",
        )

    def _start(self, program, *flags):
        words = self.network.on(CUSTOMERS, ["env", "-i", str(TOOLS / program), *flags])
        self.processes.append(start(words, self.home / "warnings.log"))
        self.callback(kill, self.processes[-1])

    def shell(self, script, expect=0):
        for process in self.processes:
            assert process.poll() is None, f"{process.args} exited with {process.returncode}"
        settings = [f"PATH={PROGRAMS}:{TOOLS}:/usr/bin:/bin", f"KUBECONFIG={self.config}"]
        words = ["env", "-i", "-C", str(self.home), f"HOME={self.home}", *settings]
        return run(self.network.on(CUSTOMERS, [*words, "bash", "-ec", script]), expect=expect)

    def get(self, what):
        return json.loads(self.shell(f"kubectl get {what} --output json").stdout)


def environment_of(pod, container):
    def value(variable):
        if "value" in variable:
            return variable["value"]
        field = variable["valueFrom"]["fieldRef"]["fieldPath"]
        return pod["metadata"]["labels"][re.fullmatch(r"metadata\.labels\['(.*)'\]", field)[1]]

    return {variable["name"]: value(variable) for variable in container["env"]}


def mount(cluster, volume, folder, target):
    """Makes the directory that a container sees of one folder of a volume."""
    target.mkdir(parents=True)
    if "secret" in volume:
        files = cluster.get(f"secret {volume['secret']['secretName']}")["data"]
        for item in volume["secret"]["items"]:
            path, contents = Path(item["path"]), base64.b64decode(files[item["key"]])
            if path.parent == Path(folder):
                (target / path.name).write_bytes(contents)
    else:
        assert cluster.get(f"pvc {volume['persistentVolumeClaim']['claimName']}")


def service_of(cluster, pod, root, address):
    (container,) = pod["spec"]["containers"]
    environment = environment_of(pod, container)
    volumes = {volume["name"]: volume for volume in pod["spec"]["volumes"]}
    for entry in container["volumeMounts"]:
        folder = re.sub(
            r"\$\((\w+)\)", lambda name: environment[name[1]], entry.get("subPathExpr", "")
        )
        mount(cluster, volumes[entry["name"]], folder, Path(under(root, entry["mountPath"])))
    keys = [key.name for key in root.rglob("*.key")]
    assert keys == [f"branch-{environment['SESSION_BANK_ID']}.key"], keys
    (claim,) = (one for one in container["volumeMounts"] if not one.get("readOnly"))
    assert Path(environment["SESSION_BANK_DATA_DIR"]).is_relative_to(claim["mountPath"])

    assert container["readinessProbe"]["initialDelaySeconds"] > STALE_ADDRESS
    ports = {port["name"]: port["containerPort"] for port in container["ports"]}
    gets = (container[probe]["httpGet"] for probe in ("livenessProbe", "readinessProbe"))
    probes = [(address, ports[get["port"]], get["path"]) for get in gets]
    environment = {name: under(root, text) for name, text in environment.items()}
    return Service(root, container["command"], environment, CUSTOMERS, probes)


def name_of(cluster, pod):
    """The name that the cluster's DNS would give a pod."""
    service = cluster.get(f"service {pod['spec']['subdomain']}")["spec"]
    assert service["clusterIP"] == "None"
    assert service["selector"].items() <= pod["metadata"]["labels"].items()
    return f"{pod['spec']['hostname']}.{pod['spec']['subdomain']}"


def check(network, branches, directory):
    manual = (ROOT / "docs/deployment.md").read_text()
    with ControlPlane(network, directory) as cluster:
        cluster.start()
        (cluster.home / "examples").symlink_to(ROOT / "examples")
        levels = [f"pod-security.kubernetes.io/{mode}=restricted" for mode in ("enforce", "warn")]
        cluster.shell(f"kubectl label namespace default {' '.join(levels)}")
        applied = cluster.shell(re.search(r"```bash\n(.*?)```", manual, re.DOTALL)[1])
        assert applied.stderr == "", applied.stderr
        misspelt = f"sed s/livenessProbe/livenesProbe/ {MANIFEST} | kubectl apply --filename -"
        assert "livenesProbe" in cluster.shell(misspelt, expect=1).stderr

        wait_for("the pods", lambda: len(cluster.get("pods")["items"]) == len(branches))
        services = {}
        for branch, pod in zip(branches, cluster.get("pods")["items"], strict=True):
            network.add_name(branch, name_of(cluster, pod))
            root = directory / pod["metadata"]["name"]
            services[branch] = service_of(cluster, pod, root, network.ipv4(branch))
    exercise(network, services, cluster.home / "bank")
    print(f"kubernetes: the API server made {len(services)} pods, whose commands and probes ran")
