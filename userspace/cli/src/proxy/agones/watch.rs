//! Follows the GameServers through the Kubernetes API. The library pages through the list, resumes
//! a watch that was lost, and lists again if its resource version has expired.

use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

use futures_util::StreamExt;
use kube::api::{Api, ApiResource, DynamicObject, GroupVersionKind};
use kube::runtime::watcher::{self, Event, watcher};
use kube::{Client, Config, ResourceExt};
use tokio::time::{sleep, timeout};

use super::game_server::GameServer;
use super::{Selection, SharedListing};

/// A watch is renewed this often, so that one whose connection died in silence is noticed.
const WATCH_SECONDS: u32 = 20;
const READ_TIMEOUT: Duration = Duration::from_secs(25);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

/// The pause after a failure starts at the first of these, and doubles up to the second.
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

/// A watch that has resumed says nothing until something changes. So it is taken to work once it
/// has not failed for this long, which is more than a connection may take.
const RECOVERY: Duration = Duration::from_secs(5);

const UNAUTHORIZED: u16 = 401;
const GONE: u16 = 410;

pub(super) fn spawn(selection: Selection, shared: Arc<SharedListing>) -> io::Result<()> {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    let runtime = builder.enable_all().build()?;
    let mut watch = Watch {
        selection,
        shared,
        pause: FIRST_PAUSE,
        next_list: BTreeMap::new(),
    };
    let builder = thread::Builder::new().name("agones".into());
    builder.spawn(move || runtime.block_on(watch.run()))?;
    Ok(())
}

struct Watch {
    selection: Selection,
    shared: Arc<SharedListing>,
    pause: Duration,
    /// The pages of a list that is being read. No match is dropped before it is whole.
    next_list: BTreeMap<String, GameServer>,
}

/// A client with the credentials as they now are, from a kubeconfig file or else from the pod.
async fn connect() -> anyhow::Result<Client> {
    let mut config = Config::infer().await?;
    config.connect_timeout = Some(CONNECT_TIMEOUT);
    config.read_timeout = Some(READ_TIMEOUT);
    Ok(Client::try_from(config)?)
}

fn status_code(error: &watcher::Error) -> Option<u16> {
    match error {
        watcher::Error::WatchError(status)
        | watcher::Error::InitialListFailed(kube::Error::Api(status))
        | watcher::Error::WatchStartFailed(kube::Error::Api(status))
        | watcher::Error::WatchFailed(kube::Error::Api(status)) => Some(status.code),
        _ => None,
    }
}

fn parse(object: &DynamicObject) -> Option<GameServer> {
    GameServer::parse(object.annotations(), &object.data["status"])
}

impl Watch {
    async fn run(&mut self) {
        loop {
            match connect().await {
                Ok(client) => self.follow(client).await,
                Err(error) => self.on_failure(error.to_string()).await,
            }
        }
    }

    /// Returns when the client's credentials are refused, as after a rotation.
    async fn follow(&mut self, client: Client) {
        let kind = GroupVersionKind::gvk("agones.dev", "v1", "GameServer");
        let resource = ApiResource::from_gvk(&kind);
        let api = Api::namespaced_with(client, &self.selection.namespace, &resource);
        let mut config = watcher::Config::default().timeout(WATCH_SECONDS);
        config.label_selector = self.selection.labels.clone();
        let mut events = pin!(watcher(api, config));
        loop {
            match timeout(RECOVERY, events.next()).await {
                Ok(Some(Ok(event))) => self.on_event(event),
                Ok(Some(Err(error))) if status_code(&error) == Some(GONE) => {
                    sleep(FIRST_PAUSE).await
                }
                Ok(Some(Err(error))) => {
                    self.on_failure(error.to_string()).await;
                    if status_code(&error) == Some(UNAUTHORIZED) {
                        return;
                    }
                }
                Ok(None) => return,
                Err(_) if self.shared.is_complete() => self.on_success(),
                Err(_) => {}
            }
        }
    }

    fn on_event(&mut self, event: Event<DynamicObject>) {
        let (name, server) = match event {
            Event::Init => return self.next_list.clear(),
            Event::InitApply(object) => {
                let entry = parse(&object).map(|server| (object.name_any(), server));
                return self.next_list.extend(entry);
            }
            Event::InitDone => {
                let servers = std::mem::take(&mut self.next_list);
                self.shared.change(|it| it.servers = Some(servers));
                return self.on_success();
            }
            Event::Apply(object) => (object.name_any(), parse(&object)),
            Event::Delete(object) => (object.name_any(), None),
        };
        self.on_success();
        self.shared.change(|listing| {
            let servers = listing.servers.get_or_insert_default();
            match server {
                Some(server) => servers.insert(name, server),
                None => servers.remove(&name),
            };
        });
    }

    fn on_success(&mut self) {
        if std::mem::replace(&mut self.pause, FIRST_PAUSE) != FIRST_PAUSE {
            self.shared.change(|listing| listing.error = None);
        }
    }

    async fn on_failure(&mut self, cause: String) {
        let namespace = &self.selection.namespace;
        let problem = format!(
            "cannot watch the GameServers of {namespace}, so the matches stay as they are (check \
             the API server, and the right to list and watch them): {cause}"
        );
        self.shared.change(|listing| listing.error = Some(problem));
        sleep(self.pause).await;
        self.pause = (2 * self.pause).min(LONGEST_PAUSE);
    }
}
