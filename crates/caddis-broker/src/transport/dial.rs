//! Connections that the broker opens itself. The errors are words that say what to mend.

use std::io;
use std::sync::Arc;

use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::ServerName;
use tokio_rustls::rustls::{AlertDescription, CertificateError, ClientConfig, Error};

use super::{Stream, websocket};
use crate::config::Destination;

/// `tls` is used if the destination's scheme asks for it.
pub(crate) async fn dial(
    destination: &Destination,
    tls: Option<Arc<ClientConfig>>,
) -> Result<Box<dyn Stream>, String> {
    let Destination { scheme, host, port, .. } = destination;
    let socket = TcpStream::connect((host.as_str(), *port)).await.map_err(explain_dialing)?;
    socket.set_nodelay(true).map_err(explain_dialing)?;
    // Otherwise a ping could wait behind megabytes on a slow line.
    #[cfg(any(target_os = "linux", target_os = "android"))]
    let _ = socket2::SockRef::from(&socket).set_tcp_notsent_lowat(32 * 1024);
    let stream: Box<dyn Stream> = match tls.filter(|_| scheme.has_tls()) {
        Some(tls) => {
            let name = ServerName::try_from(host.clone()).map_err(|error| error.to_string())?;
            Box::new(TlsConnector::from(tls).connect(name, socket).await.map_err(explain_dialing)?)
        }
        None => Box::new(socket),
    };
    if scheme.has_websocket() { websocket::request(stream, destination).await } else { Ok(stream) }
}

/// Under TLS 1.3 a client certificate is refused only after the handshake, so this is for reads too.
pub(crate) fn explain_dialing(error: io::Error) -> String {
    let error = match error.downcast::<Error>() {
        Ok(error) => error,
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
            return "the far broker closed the connection during the handshake; check the URL's scheme".to_owned();
        }
        Err(error) => return error.to_string(),
    };
    let words = match &error {
        Error::InvalidCertificate(CertificateError::UnknownIssuer) => {
            "the far broker's certificate is not from a trusted authority; name its authority in ca"
        }
        Error::InvalidCertificate(error) => {
            return format!("the far broker's certificate {}", crate::pki::fault_of(error));
        }
        Error::AlertReceived(AlertDescription::NoApplicationProtocol) => {
            "the far broker takes none of the protocols in alpn"
        }
        Error::AlertReceived(AlertDescription::CertificateRequired) => {
            "the far broker asks for a client certificate; set cert and key"
        }
        Error::AlertReceived(alert) => {
            return format!(
                "the far broker ended TLS with the alert {alert:?}; check cert and key"
            );
        }
        Error::InvalidMessage(_) => "the far broker does not speak TLS on this port",
        _ => return format!("TLS failed: {error}"),
    };
    words.to_owned()
}
