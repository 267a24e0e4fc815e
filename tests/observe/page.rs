//! The page at `/`, in a real browser.

use std::io::Write;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::process::Command;

use modgate::config::text::steers_display;
use serde_json::json;

use crate::browser::{Browser, FLAGS};
use crate::http::{response, send};
use crate::plant::{Plant, read};
use crate::support::{assert_mentions, eventually, pdu, tools};

const MARKUP: &str = "<img src=x onerror=\"document.title=1\"><b>&amp;";

/// The document after ten seconds of the browser's virtual time, and what the page wrote to the console.
fn browse(address: SocketAddr) -> (String, Vec<String>) {
    let profile = tempfile::tempdir().unwrap();
    let mut chromium = Command::new("chromium");
    chromium.args(FLAGS).arg("--enable-logging=stderr");
    chromium.arg(format!("--user-data-dir={}", profile.path().display()));
    let output =
        chromium.args(["--virtual-time-budget=10000", "--dump-dom", &format!("http://{address}/")]).output().unwrap();
    let log = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{log}");
    (
        String::from_utf8(output.stdout).unwrap(),
        log.lines().filter(|line| line.contains("CONSOLE")).map(String::from).collect(),
    )
}

#[test]
fn it_may_load_nothing_from_elsewhere_and_run_no_inline_script() {
    let server = Plant::new("", "").serve();
    let (_, text) = response(send("127.0.0.1", server.address(), "GET / HTTP/1.0", &[]));
    assert_mentions(&text, &["content-security-policy: default-src 'none'; script-src 'self';", "nosniff"]);
}

#[test]
fn it_shows_the_status_with_markup_in_a_name_as_text() {
    if !tools::present(&["chromium"]) {
        return;
    }
    let mut plant = Plant::new("", &format!("[bus.line1.slave.2]\nname = '{MARKUP}'"));
    plant.slaves(|heard| if heard.address == 1 { heard.answer() } else { Vec::new() });
    plant.poll(&[1, 2], 10);
    let server = plant.serve();
    let (document, console) = browse(server.address());
    let escaped = MARKUP.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    assert_mentions(&document, &[&format!(">2 {escaped}</td>"), &format!("slave 2 ({escaped}) does not answer</h3>")]);
    assert_mentions(&document, &["<title>(1) modgate</title>", "Bus line1", ">offline<", ">9.0 ms<", ">10.0.0.1<"]);
    assert_mentions(&document, &["read holding registers 0", "role=\"alert\" hidden"]);
    assert!(!document.contains("<img") && !document.contains("undefined"), "{document}");
    assert_eq!(console, [""; 0]);
}

#[test]
fn it_shows_blocks_and_refreshes() {
    if !tools::present(&["chromium"]) {
        return;
    }
    let server = crate::scheduling::merging_and_refreshing().serve();
    let (document, console) = browse(server.address());
    assert_mentions(&document, &["Slave 1, merging: ", "s of wire time saved", "Slave 2, refresh: ", "0 failed"]);
    assert_mentions(&document, &[">holding registers 0-3<", ">serves 4 reads<", ">refused with exception 02<"]);
    assert!(!document.contains("undefined"), "{document}");
    assert_eq!(console, [""; 0]);
}

#[test]
fn it_shows_routes_exceptions_plots_and_history_and_fits_a_phone() {
    if !tools::present(&["chromium"]) {
        return;
    }
    let mut plant = crate::terminal::crowded_plant();
    plant.slaves(|heard| if heard.address == 1 { heard.answer() } else { Vec::new() });
    plant.poll(&[200, 2], 10);
    let steering: String = ('\0'..='\u{ffff}').filter(|character| steers_display(*character)).collect();
    plant.bus_observer.link_up(&format!("port {steering}"));
    let server = plant.serve();
    let mut browser = Browser::open(server.address());
    assert_mentions(
        &browser.await_text("plant", "Bus line1"),
        &[
            "timeout 500ms, retries 1, late_window 500ms",
            "slave 1: timeout 2s",
            "12 addresses never answered (24 attempts, 24 timeouts): 10-20, 30",
            "read holding registers 40001-40002",
            "unit 200 → bus line1, slave 1",
            "Errors per 30 min: up to ",
            "\\u{202e}",
        ],
    );
    let text = browser.evaluate("document.getElementById('plant').textContent");
    assert!(!text.as_str().unwrap().contains(|character| character != '\n' && steers_display(character)), "{text}");
    assert_eq!(browser.evaluate("document.querySelector('.errors .bars').getBBox().height"), 1);
    assert_mentions(&browser.text("history"), &["bus line1: slave 2 is offline"]);

    let phone = json!({"width": 360, "height": 800, "deviceScaleFactor": 1, "mobile": false});
    browser.call("Emulation.setDeviceMetricsOverride", phone);
    assert_eq!(browser.evaluate("innerWidth == 360 && document.documentElement.scrollWidth <= 360"), true);
}

#[test]
fn its_traffic_has_whole_frames_and_can_be_paused_and_filtered() {
    if !tools::present(&["chromium"]) {
        return;
    }
    let mut plant = Plant::new("", "");
    plant.slaves(|heard| if heard.address == 3 { heard.answer_with(&[0x83, 2]) } else { heard.answer() });
    plant.ask(1, &pdu::request(3, 0, 125));
    plant.ask(2, &read(22));
    plant.ask(3, &read(33));
    let server = plant.serve();
    let mut browser = Browser::open(server.address());
    let all = browser.await_text("traffic", plant.status().traffic.unwrap()[1].frame.as_ref().unwrap());

    browser.click("pause");
    plant.ask(77, &read(77));
    browser.await_text("plant", "77");
    assert_eq!(browser.text("traffic"), all);
    let rows = |browser: &mut Browser| browser.evaluate("document.querySelectorAll('#traffic tbody tr').length");
    browser.enter("slaves", "2-3");
    assert_eq!(rows(&mut browser), 4);
    browser.click("faults");
    assert_eq!(rows(&mut browser), 1);
    browser.click("faults");
    browser.enter("words", "REQUEST 22");
    assert_eq!(rows(&mut browser), 1);

    // Each line that passes is followed by more than the status holds.
    browser.enter("words", "registers 4444");
    browser.click("pause");
    let mut rounds = 0;
    eventually(|| {
        rounds += 1;
        if rounds % 20 == 0 {
            plant.ask(2, &read(4444));
            (0..30).for_each(|_| plant.ask(1, &read(0)));
        }
        let is_plural = rows(&mut browser).as_u64() > Some(1);
        is_plural.then_some(()).ok_or("the feed is not followed".into())
    });
    assert!(!browser.text("traffic").contains("registers 0"));
}

#[test]
fn it_updates_itself_and_says_when_it_has_lost_the_daemon() {
    if !tools::present(&["chromium"]) {
        return;
    }
    let mut plant = Plant::new("", "");
    let server = plant.serve();
    let relay = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = relay.local_addr().unwrap();
    let browser = std::thread::spawn(move || browse(address));
    relay.set_nonblocking(true).unwrap();

    // The relay passes two requests for the status, with a new slave before each, and drops all later ones.
    let (mut waiting, mut statuses) = (Vec::<TcpStream>::new(), 0);
    while !browser.is_finished() {
        waiting.extend(relay.accept().map(|(stream, _)| stream));
        waiting.retain_mut(|stream| {
            let Some(path) = requested_path(stream) else { return true };
            statuses += u8::from(path == "/status");
            if path == "/status" && statuses > 2 {
                return false;
            }
            plant.ask(100 + statuses, &read(0));
            let answer = send("127.0.0.1", server.address(), &format!("GET {path} HTTP/1.0"), &[]).take_rest();
            stream.write_all(&answer).unwrap();
            false
        });
        std::thread::sleep(crate::plant::MS);
    }
    let (document, _) = browser.join().unwrap();
    assert_mentions(&document, &[">102 </td>", "role=\"alert\">No contact with modgate", "What you see is from"]);
}

/// Takes the request, if all of it has come. A browser also opens connections that it never uses.
fn requested_path(stream: &TcpStream) -> Option<String> {
    let mut head = [0; 4096];
    stream.set_nonblocking(true).unwrap();
    let size = stream.peek(&mut head).ok().filter(|size| head[..*size].ends_with(b"\r\n\r\n"))?;
    stream.set_nonblocking(false).unwrap();
    rustix::io::read(stream, &mut head[..size]).unwrap();
    String::from_utf8_lossy(&head).split(' ').nth(1).map(String::from)
}
