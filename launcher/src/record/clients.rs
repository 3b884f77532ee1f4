//! Programs whose work a recording of their descendants does not show.

use engine::Name;

/// The name of `program`, if it only asks an engine to run containers. They are not its descendants.
pub fn engine_client(program: &Name) -> Option<&'static str> {
    #[rustfmt::skip]
    const CLIENTS: [&str; 8] = [
        "docker", "docker-compose", "podman-remote", "nerdctl", "ctr", "crictl", "kubectl", "incus",
    ];
    CLIENTS
        .into_iter()
        .find(|it| it.as_bytes() == program.file_name())
}
