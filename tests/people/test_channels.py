"""Alarms by e-mail, Teams and Slack: against a real SMTP server, and mocks of the other two."""

import asyncio
import io
import json
import logging
import re
import socket
import subprocess
import sys
from datetime import UTC, datetime, timedelta

import pytest
from sqlalchemy import text

from fabtir.api import Alarm, Notification
from fabtir.errors import InputError
from fabtir.site import load_site
from fabtir.site.differences import differences, without_secrets
from fabtir_cli.main import main
from fabtir_gateway.alarms import reminders, sending
from fabtir_gateway.storage.site import _resolve
from tests.gateway.alarms import raised
from tests.gateway.support import SITE, result, start_gateway
from tests.people.certificates import Authority
from tests.people.editing import apply_site
from tests.people.mocks import PASSWORD, SLACK_PATH, TEAMS_PATH, Chat, mail_server, web_server
from tests.support import eventually

NOON = datetime(2026, 3, 1, 12, tzinfo=UTC)
MARKUP = "<!channel> <at>Ann</at> [here](x) *a* &amp; =?utf-8?q?x?=\r\nBcc: spy@example.com"
# aiosmtpd warns of an attribute that it sets itself.
pytestmark = pytest.mark.filterwarnings("ignore:Session.login_data:DeprecationWarning")


def site_with(tmp_path, alarms, top=""):
    (tmp_path / "site.toml").write_text(f"{top}\n{SITE}[alarms]\n{alarms}")
    return load_site(tmp_path / "site.toml")


def email(port, id="mail", to='"ann@example.com"', more='security = "none"'):
    return f"""
        [[alarms.email]]
        id = "{id}"
        to = {to}
        from = "fabtir@example.com"
        host = "127.0.0.1"
        port = {port}
        {more}
    """


def alarm(**fields):
    usual = {"id": 7, "kind": "dre", "rule": "", "subject": "scrubber", "severity": "critical"}
    usual |= {"message": "it fails", "since": NOON, "raised_at": NOON}
    return Alarm(**dict.fromkeys(Alarm.model_fields) | usual | fields)


async def send_all(site, **fields):
    notification = Notification(id="n", event="raised", site=site.name, alarm=alarm(**fields))
    return {
        channel.id: await sending.send(site, channel, channel.recipients[0], notification)
        for channel in site.alarms.channels
    }


@pytest.fixture
def service_log(caplog):
    """What reaches the root logger at DEBUG, as a service's log does. caplog would take more."""
    caplog.set_level(logging.DEBUG)
    log = io.StringIO()
    handler = logging.StreamHandler(log)
    handler.addFilter(lambda record: record.name != "mail.log")  # the test's own server
    logging.getLogger().addHandler(handler)
    yield log
    logging.getLogger().removeHandler(handler)


async def test_each_kind_of_channel_gets_users_text_as_text(
    tmp_path, authority, monkeypatch, service_log
):
    tls = authority.server_context()
    chat = Chat()
    async with mail_server(starttls=tls) as strict, mail_server(tls=tls) as wrapped:
        with web_server(chat, tls) as url:
            (tmp_path / "password.txt").write_text(f"\ufeff{PASSWORD}\r\n")
            monkeypatch.setenv("TEAMS_URL", url + TEAMS_PATH)
            login = 'user = "fab@example.com"\npassword_file = "password.txt"'
            channels = f"""
                teams = [{{ id = "teams", url_env = "TEAMS_URL" }}]
                slack = [{{ id = "slack", url = "{url}{SLACK_PATH}" }}]
                {email(strict.port, more=login)}
                {email(wrapped.port, "tls", more='security = "TLS"')}
            """
            top = 'name = "Fab 晶"\ntimezone = "Asia/Taipei"\nconsole_url = "https://fab.example/"'
            errors = await send_all(site_with(tmp_path, channels, top), message=MARKUP)
    assert errors == dict.fromkeys(["mail", "tls", "teams", "slack"])

    line = MARKUP.replace("\r\n", " ")
    for (message,) in (strict.messages, wrapped.messages):
        assert message["Subject"] == f"Critical [Fab 晶] {line}".replace("=?", "= ?")
        assert message["From"] == "fabtir <fabtir@example.com>"
        assert message["Bcc"] is None
        assert message.get_content_type() == "text/plain"
        assert message.get_content().splitlines() == [
            line,
            "",
            "Site: Fab 晶",
            "Alarm 7: dre at scrubber, critical",
            "Raised: 2026-03-01 20:00:00 Asia/Taipei",
            "Console: https://fab.example/",
        ]
    teams, slack = chat.taken
    assert teams.path == TEAMS_PATH.partition("?")[0]
    assert (teams.query["sig"], teams.query["api-version"]) == ("hush-teams_1", "1")
    card = json.loads(teams.body)["attachments"][0]["content"]
    assert card["body"][1] == {
        "type": "RichTextBlock",
        "inlines": [{"type": "TextRun", "text": line}],
    }
    assert "entities" not in card["msteams"]
    posted = json.loads(slack.body)
    assert posted["mrkdwn"] is False
    escaped = "&lt;!channel&gt; &lt;at&gt;Ann&lt;/at&gt; [here](x) *a* &amp;amp;"
    assert all(escaped in posted["attachments"][0][part] for part in ("title", "text"))
    assert "<" not in slack.body
    assert "github" not in teams.body + slack.body
    assert "hush" not in service_log.getvalue()


async def test_a_failure_names_its_cause_and_no_secret(
    tmp_path, authority, monkeypatch, service_log
):
    monkeypatch.setenv("WRONG_URL", "hush")
    stranger = Authority(tmp_path, "stranger").server_context()
    async with mail_server(starttls=authority.server_context()) as strict, mail_server() as plain:
        with (
            web_server(Chat(404)) as gone,
            web_server(Chat(307)) as moved,
            web_server(Chat(), stranger) as untrusted,
            socket.create_server(("127.0.0.1", 0)) as mute,
            socket.socket() as shut,
        ):
            shut.bind(("127.0.0.1", 0))
            channels = f"""
                teams = [
                    {{ id = "untrusted", url = "{untrusted}{TEAMS_PATH}" }},
                    {{ id = "unset", url_env = "NOT_SET" }},
                    {{ id = "wrong", url_env = "WRONG_URL" }},
                ]
                slack = [
                    {{ id = "gone", url = "{gone}{SLACK_PATH}" }},
                    {{ id = "moved", url = "{moved}{SLACK_PATH}" }},
                    {{ id = "shut", url = "http://127.0.0.1:{shut.getsockname()[1]}{SLACK_PATH}" }},
                    {{ id = "no-file", url_file = "hush.txt" }},
                ]
                {email(strict.port, "login", more="")}
                user = "fab@example.com"
                password = "hush"
                {email(strict.port, "no-login", more="")}
                {email(plain.port, "no-tls", more="")}
                {email(plain.port, "nobody", '"nobody@example.com"')}
                {email(mute.getsockname()[1], "mute", more="timeout_s = 0.2")}
            """
            errors = await send_all(site_with(tmp_path, channels))
    causes = {
        "untrusted": "certificate is not trusted",
        "unset": "no NOT_SET",
        "wrong": "must have the form",
        "gone": "answered 404",
        "moved": "answered 307",
        "shut": "connection was refused",
        "no-file": "`url_file` names cannot be read",
        "login": "refused the user or the password (535)",
        "no-login": "wants a login (530)",
        "no-tls": "offers no STARTTLS",
        "nobody": "refused the recipient (550)",
        "mute": "no answer",
    }
    for channel, cause in causes.items():
        assert cause in errors[channel], channel
    assert "hush" not in f"{errors}{service_log.getvalue()}"
    assert strict.messages == plain.messages == []


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"kind": "dre", "subject": "scrubber"}, "all etch dre critical"),
        ({"kind": "poor_fit", "subject": "roof", "severity": "warning"}, "all roof"),
        ({"kind": "concentration", "subject": "lab-out"}, "all critical"),
        ({"kind": "silent", "subject": "ftir", "severity": "warning"}, "all etch roof"),
        ({"kind": "lag", "subject": "scans", "severity": "warning"}, "all etch roof"),
    ],
)
def test_alarms_are_routed_by_kind_point_and_severity(tmp_path, fields, expected):
    site = site_with(
        tmp_path,
        """slack = [
            { id = "all", url_env = "X" },
            { id = "etch", url_env = "X", points = ["etch-out"] },
            { id = "roof", url_env = "X", points = ["roof"] },
            { id = "dre", url_env = "X", kinds = ["DRE", "abatement_down"] },
            { id = "critical", url_env = "X", severities = ["critical"] },
        ]""",
    )
    points = [_resolve(site, point) for point in site.points]
    channels = sending.channels_for(site, points, alarm(**fields))
    assert [channel.id for channel in channels] == expected.split()


@pytest.mark.parametrize(
    ("alarms", "complaint"),
    [
        ('slack = [{ id = "a", url = "https://chat.invalid/hush" }]', "must have the form"),
        (f'slack = [{{ id = "a", url = "http://chat.invalid{SLACK_PATH}" }}]', "have the form"),
        ('slack = [{ id = "a", url_env = "https://chat.invalid/hush" }]', "name of a variable"),
        ('slack = [{ id = "a", webhook = "hush" }]', "slack[1].webhook: unknown key"),
        ('slack = "https://chat.invalid/hush"', "alarms.slack"),
        ('slak = [{ id = "a", url = "hush" }]', "unknown key"),
        ("[[alarms.teams]]\nurl = https://chat.invalid/hush", "not valid TOML"),
        ('teams = [{ id = "a" }]', "exactly one of `url`"),
        ('teams = [{ id = "a", url_env = "X", points = ["rof"] }]', "no [[point]] has that id"),
        ('teams = [{ id = "a", url_env = "X", kinds = ["leak"] }]', "kinds[1] = 'leak'"),
        ('teams = [{ id = "mail", url_env = "X" }]' + email(25), "used more than once"),
        (email(25, more='pasword = "hush"'), "pasword: unknown key"),
        (email(25, more='password = ["hush"]'), "email[1].password"),
        (email(25, more='password = "hush"'), "give `user`"),
        (email(25, to='["a@example.com\\nBcc: b@example.com"]'), "one plain e-mail address"),
        (
            email(25, more='security = "none"\nuser = "a"\npassword = "hush"').replace(
                "127.0.0.1", "mail.invalid"
            ),
            "unencrypted",
        ),
    ],
)
def test_a_channel_that_could_not_work_is_refused_without_its_secret(tmp_path, alarms, complaint):
    with pytest.raises(InputError, match=re.escape(complaint)) as refusal:
        site_with(tmp_path, alarms)
    assert "hush" not in str(refusal.value)


def test_the_stored_site_shows_that_a_secret_changed_and_never_the_secret(tmp_path):
    def stored(secret):
        text = f"""
            slack = [{{ id = "slack", url = "https://chat.invalid{SLACK_PATH}{secret}" }}]
            teams = [{{ id = "teams", url = "https://chat.invalid{TEAMS_PATH}{secret}" }}]
            {email(25, more='user = "fab"')}
            password = "hush{secret}"
            [sign_in]
            issuer = "https://id.invalid"
            client_id = "fabtir"
            client_secret = "hush{secret}"
            groups.read = ["staff"]
        """
        return without_secrets(site_with(tmp_path, text, 'console_url = "https://fab.invalid"'))

    none = without_secrets(site_with(tmp_path, ""))
    assert "hush" not in f"{stored(1)}{differences(none, stored(1))}"
    assert differences(stored(1), stored(2)) == [
        "sign_in.client_secret has changed",
        "alarms.email mail: password has changed",
        "alarms.teams teams: url has changed",
        "alarms.slack slack: url has changed",
    ]


async def test_the_command_sends_a_test_with_no_running_site(tmp_path, capsys):
    async with mail_server() as mailbox:
        site = site_with(tmp_path, email(mailbox.port, to='"nobody@example.com; ann@example.com"'))
        command = ["notify", "test", "--site", str(site.path)]
        assert await asyncio.to_thread(main, command) == 1
        assert await asyncio.to_thread(main, [*command, "mial"]) == 1
    printed = capsys.readouterr()
    assert re.search(r"nobody@example.com +the server refused the recipient", printed.out)
    assert re.search(r"ann@example.com +sent", printed.out)
    assert "no channel 'mial'" in printed.err
    assert mailbox.subjects("ann@example.com") == [
        "Test [fab] This is a test from the command line. Nothing is wrong."
    ]


def test_apprise_is_loaded_only_to_send():
    code = "import sys, fabtir_gateway.alarms.sending; sys.exit('apprise' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


async def let_time_pass(api):
    """Move the alarms and the settled deliveries an hour into the past."""
    async with api.gateway.engine.begin() as connection:
        for change in (
            "alarms SET raised_at = raised_at - interval '1 h'",
            "deliveries SET due_at = due_at - interval '1 h' WHERE state <> 'pending'",
        ):
            await connection.execute(text(f"UPDATE gateway.{change}"))


async def deliveries(api, channel, **wanted):
    items = (await api.get("alarms/1/deliveries"))["items"]
    wanted["webhook"] = channel
    return [item for item in items if wanted.items() <= item.items()]


async def test_deliveries_outlast_a_restart_and_repeat_until_acknowledged(settings, tmp_path):
    slack = Chat(500)
    added = Chat()
    async with mail_server() as mailbox:
        with (
            web_server(slack) as slack_url,
            web_server(added) as added_url,
            socket.create_server(("127.0.0.1", 0)) as mute,
        ):
            # More dead channels than asyncio's own pool has threads on a small machine.
            dead = [
                email(mute.getsockname()[1], f"dead-{n}", more="timeout_s = 60") for n in range(8)
            ]
            people = '["nobody@example.com", "ann@example.com"]'
            alarms = f"""
                silent.enabled = false
                undelivered.enabled = false
                concentration = [{{ gas = "CF4", above_ppm = 50, delay_s = 0 }}]
                {"".join(dead)}
                {email(mailbox.port, to=people)}
                repeat_s = 600
                [[alarms.slack]]
                id = "slack"
                url = "{slack_url}{SLACK_PATH}"
            """
            site_with(tmp_path, alarms)
            async with start_gateway(settings, None) as api:
                await api.store(result(datetime.now(UTC) - timedelta(seconds=10)))
                await raised(api, "concentration")
                await eventually(lambda: deliveries(api, "mail", state="delivered"))
                await eventually(
                    lambda: deliveries(api, "slack", error="the receiver answered 500")
                )
                assert await deliveries(api, "dead-0", error=None)  # its first attempt still hangs
                assert "hush" not in json.dumps(await api.get("alarms/1/deliveries"))

            slack.status = None
            async with start_gateway(settings, None) as api, start_gateway(settings, None) as other:
                await eventually(lambda: deliveries(api, "slack", state="delivered"))
                await reminders.remind(api.gateway)
                assert not await deliveries(api, "mail", reminder=1)

                for number in (1, 2):
                    await let_time_pass(api)
                    await asyncio.gather(*(reminders.remind(each.gateway) for each in (api, other)))
                    sent = {"reminder": number, "state": "delivered"}
                    await eventually(lambda sent=sent: deliveries(api, "mail", **sent))
                assert len(await deliveries(api, "mail", recipient="nobody@example.com")) == 1

                alarms += f'[[alarms.slack]]\nid = "added"\nurl = "{added_url}{SLACK_PATH}"'
                site_with(tmp_path, alarms)
                await apply_site(api, other)
                await api.http.post("/api/v1/alarms/1/acknowledge", json={"note": "on my way"})
                await let_time_pass(api)
                await reminders.remind(api.gateway)
                assert not await deliveries(api, "mail", reminder=3)
                await eventually(lambda: len(mailbox.messages) == 4 and added.taken)
                await eventually(lambda: len(slack.taken) == 2)

                tested = await api.http.post("/api/v1/channels/test?channel=added")
                assert tested.json()["items"][0]["error"] is None
                async with api.gateway.engine.connect() as connection:
                    for table in ("site_versions", "deliveries"):
                        rows = await connection.execute(text(f"SELECT * FROM gateway.{table}"))
                        assert "hush" not in str([tuple(row) for row in rows])
    states = [subject.partition(" [")[0] for subject in mailbox.subjects("ann@example.com")]
    assert states == ["Warning", *["Still warning"] * 2, "Acknowledged"]
    assert "by admin\r\nNote: on my way" in mailbox.messages[-1].get_content()
    assert "This is a test from admin" in added.taken[1].body
