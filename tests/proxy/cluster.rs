//! A kube-apiserver and its etcd on a throw-away host. The programs are found in `$PATH`.

use std::fs;
use std::path::PathBuf;

use fairlag_test_support::{Host, Node, PATIENCE, Process, Result, command, wait_until};
use serde_json::{Value, json};

pub(crate) const API_PORT: u16 = 6443;

const KUBECTL: &str = "kubectl --server https://127.0.0.1:6443 --token admin \
    --certificate-authority /dev/shm/certs/apiserver.crt --tls-server-name kubernetes \
    --cache-dir /dev/shm/cache";

const API_SERVER: &str = "kube-apiserver --etcd-servers http://127.0.0.1:2379 \
    --cert-dir /dev/shm/certs --token-auth-file /dev/shm/tokens --authorization-mode RBAC \
    --service-account-key-file /dev/shm/key --service-account-signing-key-file /dev/shm/key \
    --service-account-issuer https://kubernetes.default.svc --service-cluster-ip-range 172.30.0.0/24 \
    --audit-policy-file /dev/shm/policy --audit-log-path /dev/shm/audit";

pub(crate) struct Cluster {
    host: Host,
    command_line: String,
    api_server: Option<Process>,
    _etcd: Process,
}

/// A stand-in for one of Agones's definitions, which takes any field.
fn definition(kind: &str) -> Value {
    let plural = format!("{}s", kind.to_lowercase());
    let schema = json!({ "type": "object", "x-kubernetes-preserve-unknown-fields": true });
    json!({
        "apiVersion": "apiextensions.k8s.io/v1",
        "kind": "CustomResourceDefinition",
        "metadata": { "name": format!("{plural}.agones.dev") },
        "spec": {
            "group": "agones.dev",
            "scope": "Namespaced",
            "names": { "kind": kind, "plural": plural },
            "versions": [{ "name": "v1", "served": true, "storage": true, "schema": { "openAPIV3Schema": schema } }],
        },
    })
}

impl Cluster {
    pub(crate) fn start(node: &Node) -> Result<Self> {
        fs::write(node.scratch("tokens"), "admin,admin,admin,system:masters\n")?;
        let rules = [json!({ "level": "Metadata", "userGroups": ["system:serviceaccounts"] })];
        let policy = json!({ "apiVersion": "audit.k8s.io/v1", "kind": "Policy", "rules": rules });
        fs::write(node.scratch("policy"), policy.to_string())?;
        node.run("openssl genrsa -out /dev/shm/key 2048")?;
        let mut cluster = Self {
            host: Host::clone(node),
            command_line: format!("{API_SERVER} --advertise-address {}", node.ipv4),
            api_server: None,
            _etcd: node.spawn(command("etcd --data-dir /dev/shm/etcd"))?,
        };
        cluster.restart()?;
        cluster.create(&definition("GameServer"))?;
        cluster.create(&definition("Fleet"))?;
        cluster.kubectl("wait --for condition=Established crd --all")?;
        Ok(cluster)
    }

    /// Kills the API server, starts another, and waits until that is ready.
    pub(crate) fn restart(&mut self) -> Result<()> {
        self.api_server = None;
        let mut server = self.host.spawn(command(&self.command_line))?;
        wait_until("the API server is ready", 3 * PATIENCE, || {
            server.ensure_running()?;
            let probe =
                format!("curl -fsk --oauth2-bearer admin https://127.0.0.1:{API_PORT}/readyz");
            Ok(self.host.run(&probe).is_ok())
        })?;
        self.api_server = Some(server);
        Ok(())
    }

    pub(crate) fn certificate(&self) -> PathBuf {
        self.host.scratch("certs/apiserver.crt")
    }

    pub(crate) fn kubectl(&self, arguments: &str) -> Result<String> {
        let process = self
            .host
            .spawn(command(&format!("{KUBECTL} {arguments}")))?;
        process.finish(3 * PATIENCE)
    }

    pub(crate) fn create(&self, object: &Value) -> Result<()> {
        fs::write(self.host.scratch("object.json"), object.to_string())?;
        self.kubectl("create --validate=false -f /dev/shm/object.json")
            .map(drop)
    }

    /// How many lines of the audit log are about a request of `account`'s that has `text` in it.
    pub(crate) fn requests(&self, account: &str, text: &str) -> Result<usize> {
        let log = fs::read_to_string(self.host.scratch("audit"))?;
        let lines = log
            .lines()
            .filter(|it| it.contains(account) && it.contains(text));
        Ok(lines.count())
    }
}
