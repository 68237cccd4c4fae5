//! Devices that have room for small TLS records only.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

use super::site::*;
use super::wire::*;
use crate::support::*;

/// What encryption adds to a record.
const OVERHEAD: usize = 24;

/// Passes one connection on to `broker`, and notes the largest record that comes back.
fn watch(broker: SocketAddr) -> (SocketAddr, Arc<AtomicUsize>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (address, largest) = (listener.local_addr().unwrap(), Arc::<AtomicUsize>::default());
    let noted = largest.clone();
    thread::spawn(move || -> io::Result<()> {
        let (mut near, mut far) = (listener.accept()?.0, TcpStream::connect(broker)?);
        let (mut from, mut to) = (near.try_clone()?, far.try_clone()?);
        thread::spawn(move || (io::copy(&mut from, &mut to), to.shutdown(Shutdown::Both)));
        loop {
            let mut record = vec![0; 5];
            far.read_exact(&mut record)?;
            let length = u16::from_be_bytes([record[3], record[4]]);
            (&mut far).take(length.into()).read_to_end(&mut record)?;
            noted.fetch_max(length.into(), Ordering::Relaxed);
            near.write_all(&record)?;
        }
    });
    (address, largest)
}

/// A site whose certificate alone is larger than a small record.
fn site_with(setting: &str) -> Site {
    let site = Site::new("mqtts", &[setting]);
    let many_names = |params: &mut rcgen::CertificateParams| {
        let names = (0..100).map(|number| format!("host-{number}.example").try_into().unwrap());
        params.subject_alt_names.extend(names.map(rcgen::SanType::DnsName));
    };
    site.put_pair("server", &site.ca.issue_with("localhost", many_names));
    site
}

/// A retained message of 3,000 bytes and a burst of small ones reach the device.
fn converse(mut device: Client, dial: &Dial) {
    let mut publisher = dial.client("publisher");
    publisher.publish(numbered("big", 0, 3000).qos(QOS_1).retained());
    device.send(connect(V3_1_1, "device"));
    device.expect_accepted();
    device.subscribe("#", QOS_0);
    publisher.send_together((1..500).map(|number| numbered("small", number, 100)));
    device.expect_numbers(0..500);
    publisher.publish(message("big", "").qos(QOS_1).retained());
}

/// Speaks MQTT through the standard input and output of a TLS client.
fn converse_through(site: &Site, program: &str, options: &str, dial: &Dial) {
    let (ours, theirs) = UnixStream::pair().unwrap();
    let end = || OwnedFd::from(theirs.try_clone().unwrap());
    let mut command = Command::new(program);
    command.current_dir(site.path("")).args(options.split(' ')).stderr(Stdio::null());
    let mut child = command.stdin(end()).stdout(end()).spawn().unwrap();
    drop((command, theirs));
    converse(Client::over(ours.try_clone().unwrap().into(), Box::new(ours), V3_1_1), dial);
    child.kill().unwrap();
    child.wait().unwrap();
}

#[test]
fn listener_keeps_to_its_record_size_for_clients_that_cannot_ask() {
    let site = site_with("max_record_size = 512");
    let (broker, dial) = site.serve();
    for version in EVERY_TLS {
        let (address, largest) = watch(broker.address());
        let device = Dial::new(&format!("mqtts://{address}"), &site.ca.pem());
        converse(device.with_tls(version, None).open(V3_1_1), &dial);
        assert!(largest.load(Ordering::Relaxed) <= 512 + OVERHEAD, "{largest:?}");
    }
}

#[test]
#[ignore = "needs openssl (Debian: openssl)"]
fn no_record_is_larger_than_the_client_asked_for() {
    let site = site_with("");
    let (broker, dial) = site.serve();
    for (tls, size) in [("1_2", 512), ("1_2", 4096), ("1_3", 1024), ("1_3", 2048)] {
        let (address, largest) = watch(broker.address());
        let options = format!("s_client -quiet -tls{tls} -maxfraglen {size} -connect {address}");
        converse_through(&site, "openssl", &options, &dial);
        let largest = largest.load(Ordering::Relaxed);
        assert!((size / 2..=size + OVERHEAD).contains(&largest), "{largest} for {size}");
    }
}

#[test]
#[ignore = "needs BearSSL, a C compiler and openssl (Debian: libbearssl-dev, gcc, openssl)"]
fn bearssl_with_a_buffer_of_two_kilobytes_gets_everything() {
    let site = site_with("");
    site.put("device.c", include_str!("small_device.c"));
    let build = "cc -Wall -Wextra -Werror -o device device.c -lbearssl && openssl x509 -in ca.pem -outform der -out ca.der";
    Command::new("sh").current_dir(site.path("")).args(["-c", build]).run().success();
    let (broker, dial) = site.serve();
    let options = format!("{} ca.der", broker.address().port());
    converse_through(&site, site.path("device").to_str().unwrap(), &options, &dial);
}
