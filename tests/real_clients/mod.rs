//! Clients that others wrote. `.ci/run` installs them and runs these tests, which fail without them.

mod mosquitto;
mod paho;
mod transports;
