use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};

use super::*;

fn service_and_site(more: &str) -> (TcpListener, Site) {
    let service = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("callback.url = 'http://{}/login?site=1'", service.local_addr().unwrap());
    (service, Site::new(&[&url, "callback.token_file = 'token'", more], &[("token", "s3cret\n")]))
}

/// The next request: its socket, its head in lower case, and its body.
fn next_request(service: &TcpListener) -> (TcpStream, String, Value) {
    read_request(service.accept().unwrap().0)
}

fn read_request(socket: TcpStream) -> (TcpStream, String, Value) {
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut reader = BufReader::new(socket);
    let lines = reader.by_ref().lines().map(|line| line.unwrap().to_lowercase() + "\n");
    let head: String = lines.take_while(|line| line != "\n").collect();
    let length = head.lines().find_map(|line| line.strip_prefix("content-length: ")).unwrap();
    let body = serde_json::from_reader(reader.by_ref().take(length.parse().unwrap())).unwrap();
    (reader.into_inner(), head, body)
}

#[test]
fn service_is_told_the_login_and_its_yes_names_the_user() {
    let (service, site) = service_and_site("rules = [{write = ['%u']}]");
    let mut client = site.open(V3_1_1);
    client.send(connect(V3_1_1, "pump").login("ada", "\"pw\""));

    let (mut socket, head, body) = next_request(&service);
    socket.write_all(b"HTTP/1.1 204 No Content\r\n\r\n").unwrap();

    assert_mentions(&head, &["post /login?site=1 ", "authorization: bearer s3cret"]);
    assert_eq!(
        body,
        json!({"client_id": "pump", "username": "ada", "password": "\"pw\"", "address": "127.0.0.1"})
    );
    client.expect_accepted();
    assert!(
        !caddis()
            .args(["check", "--config"])
            .arg(site.files.path())
            .run()
            .success()
            .contains("site=1")
    );
    client.publish(message("bob", "").qos(QOS_1));
    client.publish(message("ada", "").qos(QOS_1));
    let log = site.broker.stop();
    assert!(log.contains("publish to \"bob\"") && !log.contains("publish to \"ada\""));
}

#[test]
fn anything_but_a_yes_refuses() {
    let (service, site) = service_and_site("");
    let unavailable = ReasonCode::SERVER_UNAVAILABLE;
    for (answer, reason) in [
        ("HTTP/1.1 401 No\r\n\r\n", WRONG),
        ("HTTP/1.1 403 No\r\n\r\n", WRONG),
        ("HTTP/1.1 302 Found\r\nLocation: /\r\n\r\n", unavailable),
        ("HTTP/1.1 500 Oops\r\n\r\n", unavailable),
        ("yes", unavailable),
        ("", unavailable),
    ] {
        let mut client = site.open(V5);
        client.send(as_user("ada", "pump"));
        next_request(&service).0.write_all(answer.as_bytes()).unwrap();
        client.expect_refused(reason);
    }
    site.expect_refusal(connect(V5, "pump"), DENIED);
    drop(service);
    site.expect_refusal(as_user("ada", "pump"), unavailable);
    let log = site.broker.stop();
    assert!(log.contains("status 500") && !log.contains("-pw") && !log.contains("s3cret"));
}

#[test]
fn silent_service_meets_the_timeout_and_holds_up_no_listed_user() {
    let (_service, site) = service_and_site(&format!("callback.timeout = '50ms'\n{USERS}"));
    site.expect_refusal(as_user("eve", "pump"), ReasonCode::SERVER_UNAVAILABLE);
    site.wait_for_log(&["callback.timeout"]);
    site.user("ada").ping();
}

#[test]
fn denial_in_the_body_refuses_and_the_connection_is_used_again() {
    let (service, site) = service_and_site("");
    let mut socket = None;
    for (body, gets_in) in [
        (r#"{"result":"deny"}"#, false),
        (r#"{"result": "ignore"}"#, false),
        ("deny", false),
        (r#"{"result":"allow","is_superuser":false}"#, true),
    ] {
        let mut client = site.open(V5);
        client.send(as_user("ada", "pump"));
        let (mut used, head, _) =
            socket.take().map_or_else(|| next_request(&service), read_request);
        write!(used, "HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{body}", body.len()).unwrap();
        socket = Some(used);

        assert_mentions(&head, &["user-agent: caddis/"]);
        if gets_in { client.expect_accepted() } else { drop(client.expect_refused(WRONG)) }
    }
}
