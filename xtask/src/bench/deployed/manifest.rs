//! Runs the DaemonSet's containers under containerd, as a kubelet would.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};

use super::engine::Containerd;
use crate::guard::Mount;
use crate::project;
use crate::shell::{self, Run};
use crate::undo::Undo;
use crate::wheel::PYTHON;

/// Checks each document against the schemas of the newest Kubernetes that it knows, with unknown
/// fields refused, and prints them as JSON.
const VALIDATE: &str = "
import json, sys, yaml, kubernetes_validate as check
documents = list(yaml.safe_load_all(open(sys.argv[1])))
version = check.utils.latest_version()
for document in documents:
    check.validate(document, version, strict=True)
print(json.dumps([version, documents]))
";

pub struct Manifest {
    pod: Value,
    settings: Value,
}

impl Manifest {
    pub fn validated() -> Result<Self> {
        shell::install(&["python3-venv"])?;
        let venv = project::data()?.join("kubernetes-validate");
        let python = || Command::new(venv.join("bin/python3"));
        if python()
            .args(["-c", "import kubernetes_validate"])
            .read()
            .is_err()
        {
            Command::new(PYTHON)
                .args(["-m", "venv", "--clear"])
                .arg(&venv)
                .read()?;
            python()
                .args([
                    "-m",
                    "pip",
                    "install",
                    "--only-binary=:all:",
                    "kubernetes-validate",
                ])
                .read()?;
        }
        let path = project::root().join("packaging/kubernetes/daemonset.yaml");
        let answer = python().args(["-c", VALIDATE]).arg(path).read()?;
        let (version, documents): (String, Vec<Value>) = serde_json::from_str(&answer)?;
        eprintln!("xtask: the manifest is valid for Kubernetes {version}");
        let of_kind = |kind| {
            documents
                .iter()
                .find(|it| it["kind"] == kind)
                .context("a document is missing")
        };
        Ok(Self {
            pod: of_kind("DaemonSet")?["spec"]["template"]["spec"].clone(),
            settings: of_kind("ConfigMap")?["data"].clone(),
        })
    }

    /// Starts the container called `name`, which ends when the result is dropped.
    ///
    /// `node` maps the folders that the manifest expects to those of this machine. `adjust` has the
    /// last word on its runtime specification.
    pub fn start(
        &self,
        containerd: &Containerd<'_>,
        name: &str,
        node: &BTreeMap<&str, PathBuf>,
        adjust: impl FnOnce(&mut Value),
    ) -> Result<(Undo, Mount)> {
        let container = named(&self.pod["containers"], name)?;
        let (context, image) = (&container["securityContext"], text(&container["image"]));
        ensure!(
            context["capabilities"]["drop"] == json!(["ALL"])
                && self.pod["securityContext"]["seccompProfile"]["type"] == "RuntimeDefault",
            "only the default seccomp profile and a full list of capabilities are supported"
        );
        let capabilities = Vec::from_iter(
            list(&context["capabilities"]["add"]).map(|it| format!("CAP_{}", text(it))),
        );

        // The default seccomp profile depends on the capabilities, and only containerd knows it.
        let mut draft = containerd.ctr();
        draft.args(["container", "create", "--seccomp"]);
        draft
            .args(capabilities.iter().flat_map(|it| ["--cap-add", it]))
            .args([image, name])
            .read()?;
        let spec = containerd
            .ctr()
            .args(["container", "info", "--spec", name])
            .read()?;
        containerd
            .ctr()
            .args(["container", "delete", name])
            .read()?;
        // A container that is made from a specification gets no root from containerd.
        let root = containerd.path(&format!("{name}.root"));
        let mounted = Mount::adopt(&root);
        fs::create_dir(&root)?;
        containerd
            .ctr()
            .args(["image", "mount", "--rw", image])
            .arg(&root)
            .read()?;

        let mut spec: Value = serde_json::from_str(&spec)?;
        let id = |key: &str| context[key].as_u64().unwrap_or(0);
        spec["root"] = json!({ "path": root, "readonly": context["readOnlyRootFilesystem"] });
        let process = &mut spec["process"];
        process["args"] = container["command"].clone();
        process["user"] = json!({ "uid": id("runAsUser"), "gid": id("runAsGroup") });
        process["noNewPrivileges"] = json!(context["allowPrivilegeEscalation"] == false);
        process["capabilities"] = json!({ "bounding": capabilities, "permitted": capabilities, "effective": capabilities });
        let is_shared = |it: &Value| it["type"] == "pid" && self.pod["hostPID"] == true;
        spec["linux"]["namespaces"] = list(&spec["linux"]["namespaces"])
            .filter(|it| !is_shared(it))
            .cloned()
            .collect();
        // Kubernetes, unlike `ctr`, mounts nothing on /run.
        let mut mounts = Vec::from_iter(
            list(&spec["mounts"])
                .filter(|it| it["destination"] != "/run")
                .cloned(),
        );
        for mount in list(&container["volumeMounts"]) {
            let source = self.volume(text(&mount["name"]), containerd, node)?;
            let point = Path::new(text(&mount["mountPath"]));
            // Overlays name their layers as the node does.
            let point = if mount["name"] == "layers" {
                &source
            } else {
                point
            };
            mounts.push(bind(&source, point, mount["readOnly"] == true));
        }
        spec["mounts"] = mounts.into();
        adjust(&mut spec);

        let config = containerd.path(&format!("{name}.json"));
        fs::write(&config, spec.to_string())?;
        let steps = [
            &["task", "kill"][..],
            &["task", "delete", "--force"],
            &["container", "delete"],
        ];
        let mut stop = steps.map(|step| {
            let mut ctr = containerd.ctr();
            ctr.args(step).arg(name);
            ctr
        });
        let running = Undo::new(move || stop.iter_mut().for_each(|it| drop(it.output())));
        let log = format!(
            "--log-uri=file://{}",
            config.with_extension("log").display()
        );
        let mut run = containerd.ctr();
        run.args(["run", "--detach", &log, "--config"])
            .arg(&config)
            .arg(name)
            .read()?;
        Ok((running, mounted))
    }

    fn volume(
        &self,
        name: &str,
        containerd: &Containerd<'_>,
        node: &BTreeMap<&str, PathBuf>,
    ) -> Result<PathBuf> {
        let volume = named(&self.pod["volumes"], name)?;
        let folder = match volume["hostPath"]["path"].as_str() {
            Some(path) => node
                .get(path)
                .with_context(|| format!("the node has no {path}"))?
                .clone(),
            None => containerd.path(name),
        };
        fs::create_dir_all(&folder)?;
        if volume["emptyDir"].is_object() {
            fs::set_permissions(&folder, fs::Permissions::from_mode(0o777))?;
        } else if volume["configMap"].is_object() {
            for (file, content) in self.settings.as_object().into_iter().flatten() {
                fs::write(folder.join(file), text(content))?;
            }
        } else if !volume["hostPath"].is_object() {
            bail!("the volume {name} is of an unknown kind");
        }
        Ok(folder)
    }
}

pub fn bind(source: &Path, point: &Path, is_read_only: bool) -> Value {
    let options = ["rbind", "rprivate", if is_read_only { "ro" } else { "rw" }];
    json!({ "type": "bind", "source": source, "destination": point, "options": options })
}

fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

fn named<'a>(values: &'a Value, name: &str) -> Result<&'a Value> {
    list(values)
        .find(|it| it["name"] == name)
        .with_context(|| format!("the manifest has no `{name}`"))
}
