//! The manifests, rendered by Kustomize.

use std::path::Path;

use serde_json::{Value as Json, json};
use tempfile::NamedTempFile;

use crate::support::{Flavor, Redis, SecretVolume, Sidekey, repository};
use crate::{IMAGE, items, run, text, utf8, yaml_documents};

/// Each example, a version of Kubernetes that it is for, and the list that it puts sidekey in.
const EXAMPLES: [(&str, &str, &str); 2] =
    [("native", "1.29", "initContainers"), ("before-1.29", "1.28", "containers")];

struct Rendered {
    file: NamedTempFile,
    objects: Vec<Json>,
}

impl Rendered {
    fn new(directory: &Path) -> Rendered {
        let file = NamedTempFile::new().expect("create a file");
        let yaml = run("kubectl", &["kustomize", utf8(directory)]);
        std::fs::write(&file, yaml).expect("write the file");
        Rendered { objects: yaml_documents(file.path()), file }
    }

    fn example(name: &str) -> Rendered {
        Rendered::new(&repository().join("deploy/kubernetes/example").join(name))
    }

    #[track_caller]
    fn object(&self, kind: &str, name: &str) -> &Json {
        let is_it = |object: &&Json| object["kind"] == kind && object["metadata"]["name"] == name;
        self.objects.iter().find(is_it).unwrap_or_else(|| panic!("there is no {kind} {name}"))
    }

    #[track_caller]
    fn pod(&self, kind: &str, name: &str) -> &Json {
        &self.object(kind, name)["spec"]["template"]
    }
}

#[track_caller]
fn named<'a>(list: &'a Json, name: &Json) -> &'a Json {
    let found = items(list).iter().find(|item| item["name"] == *name);
    found.unwrap_or_else(|| panic!("there is no {name} in {list}"))
}

fn names(list: &Json) -> Vec<&str> {
    items(list).iter().map(|item| text(&item["name"])).collect()
}

#[test]
fn the_examples_are_valid_and_meet_the_restricted_level() {
    for (example, version, _) in EXAMPLES {
        let rendered = Rendered::example(example);
        for version in [&["-k", version][..], &[]] {
            let args = [version, &["--strict", utf8(rendered.file.path())]].concat();
            // An object that it has no schema for is only a warning, so count those that passed.
            let passed = run("kubernetes-validate", &args).matches(" passed ").count();
            assert_eq!(passed, rendered.objects.len());
        }
        for workload in ["app", "redis"] {
            assert_restricted(&rendered.pod("Deployment", workload)["spec"]);
        }
    }
}

fn assert_restricted(pod: &Json) {
    assert!(["hostNetwork", "hostPID", "hostIPC"].iter().all(|field| pod[field].is_null()));
    assert!(items(&pod["volumes"]).iter().all(|volume| volume["secret"].is_object()));
    for container in [items(&pod["initContainers"]), items(&pod["containers"])].concat() {
        let context = &container["securityContext"];
        assert_eq!(context["runAsNonRoot"], true);
        assert!(context["runAsUser"].as_u64() > Some(0) && context["privileged"].is_null());
        assert_eq!(context["allowPrivilegeEscalation"], false);
        assert_eq!(context["capabilities"], json!({"drop": ["ALL"]}));
        assert_eq!(context["seccompProfile"]["type"], "RuntimeDefault");
        assert!(items(&container["ports"]).iter().all(|port| port["hostPort"].is_null()));
    }
}

/// Does the kubelet's part. Only addresses and the mount's path differ from the pod's.
#[test]
fn the_binary_runs_as_the_manifests_start_it() {
    for (example, _, list) in EXAMPLES {
        let rendered = Rendered::example(example);
        let pod = &rendered.pod("Deployment", "app")["spec"];
        let container = named(&pod[list], &json!("sidekey"));
        assert_eq!(container["image"], IMAGE);
        assert_eq!(container["restartPolicy"] == "Always", list == "initContainers");

        let mount = &container["volumeMounts"][0];
        let secret = text(&named(&pod["volumes"], &mount["name"])["secret"]["secretName"]);
        let password = text(&rendered.object("Secret", secret)["stringData"]["upstream-password"]);
        let volume = SecretVolume::new(&[("upstream-password", password)]);
        let redis = Redis::start_with(Flavor::Redis7, &["--requirepass", password]);

        let map =
            rendered.object("ConfigMap", text(&container["envFrom"][0]["configMapRef"]["name"]));
        let from_map = map["data"].as_object().unwrap().iter().map(|(name, v)| (name.as_str(), v));
        let own = items(&container["env"]).iter().map(|v| (text(&v["name"]), &v["value"]));
        let mut builder = Sidekey::builder()
            .args(&Vec::from_iter(items(&container["args"]).iter().map(text)))
            .env("SIDEKEY_PORT", "tcp://127.0.0.1:1")
            .env("SIDEKEY_SERVICE_HOST", "127.0.0.1");
        for (name, value) in from_map.chain(own) {
            let value = text(value).replace("redis://redis:6379", &redis.url());
            let mount_path = format!("{}/", text(&mount["mountPath"]));
            builder = builder.env(name, &value.replace(&mount_path, &volume.path("")));
        }
        let sidekey = builder.start();

        let admin_addr = &named(&container["env"], &json!("SIDEKEY_ADMIN_ADDR"))["value"];
        for probe in ["startupProbe", "readinessProbe", "livenessProbe"] {
            let request = &container[probe]["httpGet"];
            let port = &named(&container["ports"], &request["port"])["containerPort"];
            assert_eq!(*admin_addr, format!("0.0.0.0:{port}"));
            assert_eq!(sidekey.http_get(text(&request["path"])).status, 200, "{probe}");
        }
        let mut client = sidekey.client();
        assert_eq!(client.run("SET k v"), "OK");
        assert_eq!(client.run("SIDEKEY CONFIG GET bind").items()[1], "127.0.0.1 -::1");
        let mut direct = redis.client();
        assert_eq!(direct.call(&["AUTH", password]), "OK");
        assert_eq!(direct.run("GET k"), "v");
    }
}

#[test]
fn the_pod_monitor_finds_the_admin_port() {
    let monitor =
        &yaml_documents(&repository().join("deploy/kubernetes/podmonitor.yaml"))[0]["spec"];
    let rendered = Rendered::example("native");
    let pod = rendered.pod("Deployment", "app");
    for (label, value) in monitor["selector"]["matchLabels"].as_object().unwrap() {
        assert_eq!(pod["metadata"]["labels"][label], *value);
    }
    let ports = &pod["spec"]["initContainers"][0]["ports"];
    assert_eq!(named(ports, &monitor["podMetricsEndpoints"][0]["port"])["containerPort"], 9121);
}

#[test]
fn the_components_add_to_labelled_workloads_and_keep_what_is_there() {
    let workload = |kind: &str, labels: Json| {
        let pod = json!({
            "initContainers": [{"name": "migrate"}],
            "containers": [{"name": "web"}],
            "volumes": [{"name": "data"}],
        });
        let version = if kind == "Job" { "batch/v1" } else { "apps/v1" };
        let metadata = json!({"name": "own", "labels": labels});
        json!({"apiVersion": version, "kind": kind, "metadata": metadata, "spec": {"template": {"spec": pod}}})
    };
    let kinds = ["StatefulSet", "DaemonSet", "Job"];
    for (component, init, main) in [
        ("sidecar", &["sidekey", "migrate"][..], &["web"][..]),
        ("sidecar-before-1.29", &["migrate"], &["web", "sidekey"]),
    ] {
        let directory = tempfile::tempdir().unwrap();
        let write =
            |name: &str, content: String| std::fs::write(directory.path().join(name), content);
        let labelled = kinds.map(|kind| workload(kind, json!({"sidekey": "enabled"})).to_string());
        let unlabelled = workload("Deployment", json!({}));
        write("own.yaml", format!("---\n{}\n---\n{unlabelled}\n", labelled.join("\n---\n")))
            .unwrap();
        let components = repository().join("deploy/kubernetes/components");
        std::os::unix::fs::symlink(components, directory.path().join("components")).unwrap();
        let kustomization =
            format!("resources: [own.yaml]\ncomponents: [components/{component}]\n");
        write("kustomization.yaml", kustomization).unwrap();

        let rendered = Rendered::new(directory.path());
        assert_eq!(*rendered.pod("Deployment", "own"), unlabelled["spec"]["template"]);
        for kind in kinds {
            let pod = &rendered.pod(kind, "own")["spec"];
            assert_eq!(names(&pod["initContainers"]), init, "{kind}");
            assert_eq!(names(&pod["containers"]), main, "{kind}");
            assert_eq!(names(&pod["volumes"]), ["sidekey-secret", "data"], "{kind}");
        }
    }
}
