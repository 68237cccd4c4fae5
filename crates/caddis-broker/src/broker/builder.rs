//! From settings to a running broker.

use std::fmt;
use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use super::accept::Acceptor;
use super::listeners::{self, Binding, Endpoint, Entrance, bind};
use super::{Broker, Harness, Reloader, StartError, housekeeping};
use crate::auth::{Access, AuthMethod, Gate, Secret};
use crate::config::{Config, ConfigError, Listener, split_address, text};
use crate::connection::{Shared, TaskGuard};
use crate::events::{Logger, Observer};
use crate::handle::{Control, Parts};
use crate::message::unix_micros;
use crate::protocol::Services;
use crate::transaction::Saving;

/// A broker that has not started yet.
#[must_use]
pub struct Builder {
    config: Config,
    auth_methods: Vec<Arc<dyn AuthMethod>>,
    harness: Option<Arc<dyn Harness>>,
}

/// Settings that have passed every check.
struct Plan {
    access: Access,
    entrances: Vec<Arc<Entrance>>,
    #[cfg(feature = "bridge")]
    bridges: Vec<crate::bridge::Plan>,
    admin: Option<Endpoint>,
    #[cfg_attr(not(feature = "admin"), expect(dead_code))]
    admin_token: Option<Secret>,
}

impl Builder {
    pub(super) fn new(config: Config) -> Self {
        Self { config, auth_methods: Vec::new(), harness: None }
    }

    /// Offers a method for the 5.0 AUTH exchange. From then on, a client that does not authenticate
    /// is refused unless `auth.allow_anonymous` is set.
    pub fn auth_method(mut self, method: impl AuthMethod) -> Self {
        self.auth_methods.push(Arc::new(method));
        self
    }

    #[doc(hidden)]
    pub fn harness(self, harness: Arc<dyn Harness>) -> Self {
        Self { harness: Some(harness), ..self }
    }

    /// Finds whatever [`start`](Self::start) would refuse, short of binding the ports.
    pub async fn check(&self) -> Result<(), StartError> {
        self.plan().await.map(drop)
    }

    /// Starts the broker on the current Tokio runtime, and returns once every listener is bound.
    /// A cluster's node returns once it can serve a client, and so waits for NATS.
    pub async fn start(self) -> Result<Broker, StartError> {
        let broker = self.start_unready().await?;
        let control = &broker.control;
        if control.is_node()
            && control.0.stopped.run_until_cancelled(control.until_ready()).await.is_none()
        {
            return Err(StartError::Cluster {
                problem: control.storage_failure().unwrap_or_default(),
            });
        }
        Ok(broker)
    }

    /// It does not wait for a node to join its cluster.
    #[doc(hidden)]
    pub async fn start_unready(self) -> Result<Broker, StartError> {
        let plan = self.plan().await?;
        let endpoints: Vec<_> = plan.entrances.iter().map(|entrance| &entrance.endpoint).collect();
        let (mqtt, admin) = (bind(&endpoints)?, bind(plan.admin.as_ref().as_slice())?);
        let ports = |all: &[Binding]| all.iter().map(|bound| bound.port.clone()).collect();
        let addresses =
            |all: &[Binding]| all.iter().filter_map(|bound| bound.port.address().tcp()).collect();
        let urls = mqtt.iter().chain(&admin).map(|bound| bound.url.clone()).collect();

        plan.access.policy().log_doubts();
        let mut observers: Vec<Arc<dyn Observer>> = vec![Arc::new(Logger::default())];
        observers.extend(self.harness.clone().map(|harness| harness as _));
        #[cfg(feature = "admin")]
        let monitor = Arc::<crate::admin::Monitor>::default();
        #[cfg(feature = "admin")]
        observers.extend(plan.admin.is_some().then(|| monitor.clone() as _));
        // A node starts another router each time that it becomes the owner, and this one stays empty.
        let is_node = self.config.cluster.is_on();
        let saving = if is_node { Saving::Nowhere } else { Saving::of(&self.config) };
        let services =
            Arc::new(Services::new(self.config, saving, plan.access, Arc::new(observers)));
        let shared = Arc::new(Shared::new(services));
        let stopped = CancellationToken::new();
        shared.services.router.cx.envelopes.set_calendar(shared.clock.now(), unix_micros());
        let ending = housekeeping::Ending {
            shared: shared.clone(),
            stopped: Arc::new(stopped.clone().drop_guard()),
        };
        #[cfg(feature = "storage")]
        let disk = crate::storage::start(&shared, ending.stopped.clone()).await.map_err(
            |crate::storage::Unusable { path, problem }| StartError::Storage { path, problem },
        )?;
        let control = Control(Arc::new(Parts {
            #[cfg(feature = "storage")]
            disk,
            #[cfg(feature = "cluster")]
            cluster: is_node.then(|| crate::cluster::Node::new(shared.clone())),
            mqtt_ports: ports(&mqtt),
            admin_ports: ports(&admin),
            listener_urls: mqtt.iter().map(|bound| bound.url.clone()).collect(),
            #[cfg(feature = "tls")]
            tls: mqtt
                .iter()
                .filter_map(|it| {
                    Some((it.url.clone(), plan.entrances[it.endpoint].layers.tls.clone()?))
                })
                .collect(),
            ..Parts::new(shared.clone(), stopped)
        }));

        let exposed = plan.entrances.iter().filter(|each| !each.is_local).map(|each| each.index);
        let reloader = Arc::new(Reloader {
            control: control.clone(),
            listeners: shared.services.router.cx.config.listeners.clone().into(),
            exposed: exposed.collect(),
            #[cfg(feature = "tls")]
            certificates: super::certificates::Certificates::watch(&plan.entrances, &shared),
            #[cfg(feature = "cluster")]
            owner: control
                .0
                .cluster
                .clone()
                .map(|node| super::cluster::Owner::start(&control, node)),
        });
        tokio::spawn(housekeeping::run(control.clone(), TaskGuard::new(&shared), ending));
        // From here a start that is cancelled must stop what it has started.
        let broker = Broker {
            control: control.clone(),
            reloader,
            addresses: addresses(&mqtt),
            admin_addresses: addresses(&admin),
            urls,
        };
        #[cfg(feature = "bridge")]
        if !is_node {
            control.0.bridges.apply(plan.bridges, &shared).await;
        }

        for Binding { endpoint, port, .. } in &mqtt {
            let (port, entrance) = (port.clone(), plan.entrances[*endpoint].clone());
            Acceptor {
                port,
                entrance,
                shared: shared.clone(),
                control: control.clone(),
                harness: self.harness.clone(),
            }
            .spawn();
        }
        #[cfg(feature = "admin")]
        for port in &control.0.admin_ports {
            let extra = self.harness.clone().map(|harness| harness.routes(control.clone()));
            let api =
                crate::admin::Api::new(control.clone(), monitor.clone(), plan.admin_token, extra);
            tokio::spawn(super::accept::accept_requests(
                port.clone(),
                TaskGuard::new(&shared),
                api,
            ));
        }
        #[cfg(feature = "admin")]
        if plan.admin.is_some() && !is_node {
            crate::admin::spawn_sampler(control.clone(), monitor);
        }
        if !is_node {
            super::reports::spawn(&control);
        }
        Ok(broker)
    }

    async fn plan(&self) -> Result<Plan, StartError> {
        let config = &self.config;
        config.validate()?;
        if config.storage.dir.is_some() && !cfg!(feature = "storage") {
            return Err(
                ConfigError::new("storage.dir needs the storage feature of caddis-broker").into()
            );
        }
        if !config.bridges.is_empty() && !cfg!(feature = "bridge") {
            return Err(
                ConfigError::new("[[bridges]] needs the bridge feature of caddis-broker").into()
            );
        }
        if config.cluster.is_on() && (self.harness.is_some() || !cfg!(feature = "cluster")) {
            let problem = if self.harness.is_some() {
                "cannot be used by a test broker"
            } else {
                "needs the cluster feature of caddis-broker"
            };
            return Err(ConfigError::new(format!("cluster.nats {problem}")).into());
        }
        #[cfg(feature = "cluster")]
        crate::cluster::check_files(&config.cluster)?;
        let gate = self.harness.clone().map(|harness| harness as Arc<dyn Gate>);
        let access = Access::new(config, self.auth_methods.clone(), gate)?;
        let files = self.harness.as_ref().map(|harness| harness.files()).unwrap_or_default();
        let entrances = listeners::plan(config, &files).await?;
        for entrance in &entrances {
            if !entrance.is_local && !access.policy().is_decided(entrance.index) {
                return Err(undecided(&config.listeners[entrance.index]).into());
            }
        }
        let admin_token = config.admin.token_file.as_deref().map(text::read_secret).transpose()?;
        let admin_token = admin_token.map(|token| Secret::new(token.trim()));
        let admin = self.plan_admin(admin_token.is_some()).await?;
        Ok(Plan {
            access,
            entrances,
            #[cfg(feature = "bridge")]
            bridges: crate::bridge::Plan::all(config, config)?,
            admin,
            admin_token,
        })
    }

    async fn plan_admin(&self, has_token: bool) -> Result<Option<Endpoint>, StartError> {
        let Some(address) = &self.config.admin.listen else { return Ok(None) };
        let refuse = |problem: &str| ConfigError::new(format!("admin.listen {address} {problem}"));
        if !cfg!(feature = "admin") {
            return Err(refuse("needs the admin feature of caddis-broker").into());
        }
        let (host, port) = split_address(address).map_err(refuse)?;
        let endpoint = Endpoint::resolve("http", &host, port.unwrap_or_default()).await?;
        if !endpoint.is_loopback() && !has_token && self.harness.is_none() {
            let problem = "can be reached from other machines, so it needs a token: set token_file under [admin]";
            return Err(refuse(problem).into());
        }
        Ok(Some(endpoint))
    }
}

pub(super) fn undecided(listener: &Listener) -> ConfigError {
    ConfigError::new(format!(
        "{listener} can be reached from other machines, and nothing says who gets in. Either\n  \
         - require a login, with CADDIS_USERNAME and CADDIS_PASSWORD or CADDIS_PASSWORD_FILE, \
         or password_file under [auth]; or\n  \
         - let anyone in, with CADDIS_ALLOW_ANONYMOUS=true, --allow-anonymous, \
         or allow_anonymous = true under [auth]."
    ))
}

impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder").field("config", &self.config).finish_non_exhaustive()
    }
}
