use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use caddis_codec::{Auth, Properties};
use sha2::{Digest, Sha256};

use super::*;

const METHOD: Property<'static> = Property::AuthenticationMethod("SCRAM-SHA-256");

fn auth(reason: ReasonCode, data: &str) -> Packet {
    let properties = Properties::encode([METHOD, Property::AuthenticationData(data.as_bytes())]);
    Packet::Auth(Auth { reason, properties: properties.unwrap() })
}

fn data(properties: &Properties) -> String {
    String::from_utf8(property!(properties, AuthenticationData).unwrap().to_vec()).unwrap()
}

fn first(user: &str) -> String {
    format!("n,,n={user},r=nonce")
}

/// Answers the challenge, and gives what the broker must say to prove itself.
fn answer(client: &mut Client, user: &str, password: &str) -> String {
    let Packet::Auth(challenge) = client.reply() else { panic!("expected a challenge") };
    let challenge = data(&challenge.properties);
    let fields: Vec<&str> = challenge.split(',').map(|field| &field[2..]).collect();
    let salt = STANDARD.decode(fields[1]).unwrap();
    let salted = pbkdf2::pbkdf2_hmac_array::<Sha256, 32>(
        password.as_bytes(),
        &salt,
        fields[2].parse().unwrap(),
    );

    let last = format!("c=biws,r={}", fields[0]);
    let transcript = format!("{},{challenge},{last}", &first(user)[3..]);
    let key = hmac_sha256(&salted, "Client Key");
    let proof: Vec<u8> = hmac_sha256(&Sha256::digest(&key), &transcript)
        .iter()
        .zip(key)
        .map(|(a, b)| a ^ b)
        .collect();
    client.send(auth(
        ReasonCode::CONTINUE_AUTHENTICATION,
        &format!("{last},p={}", STANDARD.encode(proof)),
    ));
    format!("v={}", STANDARD.encode(hmac_sha256(&hmac_sha256(&salted, "Server Key"), &transcript)))
}

fn attempt(site: &Site, user: &str, password: &str) -> (Client, String) {
    let mut client = site.open(V5);
    // The name in the CONNECT proves nothing.
    let hello = connect(V5, user).login("root", "").with(METHOD);
    client.send(hello.with(Property::AuthenticationData(first(user).as_bytes())));
    let verifier = answer(&mut client, user, password);
    (client, verifier)
}

fn accepted(site: &Site, user: &str) -> Client {
    let (mut client, verifier) = attempt(site, user, &format!("{user}-pw"));
    client.expect_accepted();
    assert_eq!(data(&client.connack.properties), verifier);
    client
}

fn site() -> Site {
    let settings = [USERS, "auth.password_file = 'passwd'", "rules = [{write = ['%u']}]"];
    let files = write_files(&settings, &[]);
    let file = files.beside("passwd", PASSWD);
    caddis().args(["passwd", "--scram"]).arg(file).arg("eve").run_with_input(b"eve-pw").success();
    Site::start(files)
}

#[test]
fn both_sides_prove_themselves_and_the_client_gets_its_users_rights() {
    let site = site();
    for user in ["ada", "eve"] {
        let mut client = accepted(&site, user);
        client.publish(message(user, "").qos(QOS_1));
        assert_eq!(client.try_publish(message("root", "").qos(QOS_1)), DENIED);
    }
}

#[test]
fn wrong_password_unknown_user_and_unusable_hash_look_alike() {
    let site = site();
    let tries = [
        ("ada", "x"),
        ("eve", "x"),
        ("nobody", "ada-pw"),
        ("nobody", ""),
        ("hub", "hub-pw"),
        ("hub", ""),
    ];
    let answers =
        tries.map(|(user, password)| attempt(&site, user, password).0.expect_refused(DENIED));
    assert!(answers.iter().all(|answer| *answer == answers[0]));
    site.wait_for_log(&["hub", "caddis passwd --scram"]);
    let other = connect(V5, "x").with(Property::AuthenticationMethod("SCRAM-SHA-1"));
    site.expect_refusal(other, ReasonCode::BAD_AUTHENTICATION_METHOD);
}

#[test]
fn reauthentication_must_be_right_and_as_the_same_user() {
    let site = site();
    for (user, password, is_good) in
        [("ada", "ada-pw", true), ("ada", "x", false), ("bob", "bob-pw", false)]
    {
        let mut client = accepted(&site, "ada");
        client.send(auth(ReasonCode::REAUTHENTICATE, &first(user)));
        let verifier = answer(&mut client, user, password);
        if is_good {
            assert_eq!(client.next(), auth(ReasonCode::SUCCESS, &verifier));
            client.ping();
        } else {
            client.expect_disconnect(DENIED);
        }
    }
}
