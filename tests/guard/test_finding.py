"""What the guard takes for a secret, and what it leaves alone."""

import base64
import json
import random
import time
from types import SimpleNamespace

import pytest

from gateway.dialects.wire import encode
from gateway.guard.masking import Guard
from gateway.guard.scanner import MAX_SECRETS, Scanner
from gateway.guard.searching import WINDOW
from gateway.guard.state import LIFETIME, MAX_REMEMBERED, GuardState
from gateway.neutral.errors import Withheld
from gateway.redaction import KEY_FORMATS, PASSWORD_NAMES, SECRET_NAMES
from gateway.settings.guard import GuardSettings
from gateway.store.state import SqliteState
from tests.support import outside
from tests.support.gateway import ROOT
from tests.support.guarding import KEY_LINES, PASSWORD, PRIVATE_KEY, TOKEN, stand_ins

RANDOM = "Zq81mH7x0aBcDeF9gHiJkLmN2oPqRsT5uVwXyZ6a1b2C3d4E"
HEX = "9f86d081884c7d659a2feaa0c55ad015"
JWT = "eyJhbGciOiJIUzI1NiJ9.eyJzdWIiOiIxMjM0In0.dBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk"


@pytest.fixture(scope="module")
def guard_state(tmp_path_factory):
    return GuardState(SqliteState(tmp_path_factory.mktemp("state") / "state.db"), lambda: b"secret")


@pytest.fixture
def guard(guard_state, request):
    return Guard(GuardSettings(), guard_state, request.node.name, trusts_signed=True)


def found(body, **settings):
    body = {"messages": [{"content": body}]} if isinstance(body, str) else body
    return [(one.kind, one.value.decode()) for one in Scanner(GuardSettings(**settings)).scan(encode(body)).secrets]


@pytest.mark.parametrize("key", KEY_FORMATS, ids=lambda key: key.prefix)
def test_every_format_in_the_table_is_found_under_its_name(key):
    assert found(f"one\n{key.prefix}{RANDOM}, two") == [(key.kind, key.prefix + RANDOM)]


@pytest.mark.parametrize(
    ("text", "kind", "secret"),
    [
        ("id {}.", "aws_key_id", "AKIAZQ81MH7X0ABCDEF9"),
        ("\x1b[32m{}\x1b[0m", "github_token", TOKEN),
        ("?next=%2F{}", "github_token", TOKEN),
        ("cookie {}", "jwt", JWT),
        ("curl -H 'Authorization: Bearer {}'", "bearer_token", RANDOM),
        ("Authorization: Basic {}", "named_secret", "YWxpY2U6czNjcjN0LXB3"),
        ("postgres://app:{}@db.internal/app", "url_password", "hunter2"),
        ("redis://:{}@10.0.0.1", "url_password", "p%40ss@w0rd"),
        ("DB_PASSWORD={}\r\n", "password", PASSWORD),
        ("export SMTP_PASS='{}'", "password", "correct horse battery"),
        ("     3\tDB_PASSWORD={}", "password", "correcthorse"),
        ("db:\n  password: {}\n", "password", "Summer2024"),
        ('{{"password": "{}"}}', "password", "pässw0rd!x"),
        ("Server=db;Password={};Pooling=true", "password", "Tr0ub4dor3"),
        ("<password>{}</password>", "password", "Tr0ub4dor3"),
        ("'password' => '{}',", "password", "Tr0ub4dor3"),
        ("AWS_SECRET_ACCESS_KEY={}", "named_secret", "wJalrXUtnFEMI/K7MDENG/bPxRfiCYZq81mH7x0a"),
        ("aws_secret_access_key     = {}", "named_secret", "/JalrXUtnFEMI+K7MDENG/bPxRfiCYZq81mH7x0a"),
        ('API_KEY: str = "{}"', "named_secret", HEX),
        ("const apiKey = `{}`;", "named_secret", HEX),
        ("MAPS_KEY_PROD={} # ours", "named_secret", HEX),
        ("SECRET_KEY = '{}'", "named_secret", "django-insecure-8#k$2(x!q)7^z&m=w@5v*1n+0r_t%y"),
        ("//registry.example/:_authToken={}", "named_secret", "3f2b8c1e-9d4a-4b7e-a1c5-6e0f7d8b9a2c"),
        ("TOKEN_GITHUB={}", "named_secret", HEX),
        ("API_KEYS='{}'", "named_secret", f"{HEX},{RANDOM}"),
        ("DB_PW={}", "password", "Tr0ub4dor3"),
        ("DBPASS={}", "password", "Tr0ub4dor3"),
        ("PASSWORD_DB={}", "password", "Tr0ub4dor3"),
        ("JWT_SECRET={}", "named_secret", "supersecretjwtkey"),
        ('SESSION_SECRET="{}"', "named_secret", "keyboard cat is here"),
        ("PW=${{DB_PASSWORD:-{}}}", "password", "Tr0ub4dor3"),
        ("SENTRY_DSN=https://{}@o1.sentry.example/1", "url_password", HEX),
        ("https://hooks.slack.com/services/T0AAAAAAA/B0BBBBBBB/{}", "url_password", RANDOM),
        ("https://discord.com/api/webhooks/123456789012345678/{}", "url_password", RANDOM),
        ("sh -c 'DB_PASSWORD={}'>log", "password", "Tr0ub4dor3"),
        ("https://api.example/x?access_token={}&page=2", "named_secret", HEX),
        ("postgres://app:{}@db.internal/app", "url_password", "Zq81/mH7x+0aBc"),
        ('sql.Open("mysql", "app:{}@tcp(db:3306)/app")', "url_password", "Tr0ub:4d/or3"),
        ("DSN=app:{}@unix(/run/mysql.sock)/app", "url_password", "hunter2"),
        ("https://a.blob.example/c?sv=2022-11-02&sig={}&sp=r", "url_password", f"{RANDOM[:40]}%2Bab%3D"),
        ("machine api.example login ana password {}\n", "password", "correcthorse"),
        ("machine nas\r\n\tlogin ana@example.com\r\n\tpassword\t{}\r\n", "password", "Tr0ub&4;do'r3"),
        ("     1→machine nas\n     2→  login ana\n     3→  password {}", "password", "hunter2"),
        ("     1\tmachine nas\n     2\tlogin ana\n     3\taccount a\n     4\tpassword {}", "password", "hunter2"),
        ("+machine api.example\n+password {}\n+login ana", "password", HEX),
        ('default login ana password "{}"', "password", "correct horse"),
        ("echo 'machine nas login ana password {}' > ~/.netrc", "password", "hunter2"),
        ("mysql --user ana --password {} app", "password", "Summer2024"),
        ("run --db-password  '{}'; ls", "password", "Tr0ub&4;dor3"),
        ('run --keystore-pass "{}"', "password", "Tr0ub4dor3"),
        ("run --password={}", "password", "Tr0ub4dor3"),
        ("run --token {}&& ls", "named_secret", HEX),
        ("run --api-key {}\n", "named_secret", HEX),
        ("az login --client-secret {}", "named_secret", RANDOM),
        ('"args": ["--password", "{}"]', "password", "Tr0ub4dor3"),
        ("run(['serve','--apikey','{}'])", "named_secret", HEX),
        ("db.example.com:5432:app:ana:{}\n", "password", "Tr0ub4dor3"),
        ("# ours\r\n*:*:*:postgres:{}\r\n", "password", "correcthorse"),
        ("     1→db:6432:*:ana@corp:{}", "password", "Tr0ub&4;do'r3"),
        ("     1\t10.0.0.7:7001:app:ana:{}\n", "password", "hunter2"),
        ("\ufeffdb:5432:app:ana:{}\r\n", "password", "hunter2"),
        ("+localhost:*:app:ana:{}\n", "password", "hunter2"),
        ("/home/ana/.pgpass:2:db.prod:5433:app:ana:{}", "password", "hunter2"),
        ("echo 'db:5432:app:ana:{}' >> ~/.pgpass", "password", "hunter2"),
        ("mysql -u root -p{} app", "password", "wordpress"),
        ("docker exec -it mysql mysql -h mysql -uroot -p{}; ls", "password", "Tr0ub4dor3"),
        ("cd /\n/usr/bin/mysqldump app \\\n  -u root \\\r\n  -p'{}' > app.sql", "password", "Tr0ub&4 dor3"),
        ('mariadb -e "select 1; select 2" -p"{}"', "password", "Tr0ub&4;dor3"),
        ('run(["mysqladmin", "ping", "-p{}"])', "password", "Tr0ub&4;dor3"),
        ("sshpass -p {} ssh -p 222222 pi@nas", "password", "raspberry"),
        ("sshpass -p'{}' scp a b:", "password", "$Tr0ub4dor3"),
        ("run(['sshpass', '-p', '{}', 'ssh'])", "password", "correct horse"),
        ('sshpass -p "{}" ssh nas', "password", "+Tr0ub4dor3"),
        ("docker login -u ana -p {} registry.example", "password", "Tr0ub4dor3"),
        ('sudo podman login registry.example -p "{}"', "password", "correcthorse"),
        ("redis-cli -h cache -p 6379 -a {} ping", "password", "hunter2"),
        ("$(valkey-cli -a {})", "password", "Tr0ub4dor3"),
        ("curl -u ana:{} https://example.com", "password", "correcthorse"),
        ("curl -sSu 'ana@example.com:{}' https://example.com", "password", "Tr0ub:4&dor3"),
        ("""curl -d '{{"a": "b;c"}}' "https://h/?a&b" \\\n     2\t  --user "$ME:{}\"""", "password", "hunter2"),
        ("user:\n    client-key-data: {}\n", "private_key", base64.b64encode(PRIVATE_KEY.encode()).decode()),
    ],
)
@pytest.mark.parametrize("depth", [0, 1, 2])
def test_a_secret_is_found_at_any_depth_of_json(text, kind, secret, depth):
    text = text.format(secret)
    for _ in range(depth):
        text = json.dumps({"content": text}, ensure_ascii=False)
    assert found(text) == [(kind, secret)]


@pytest.mark.parametrize(
    "text",
    [
        "password = request.form['password']\ntoken = self.tokens.access_token2\nsecret = get_secret(name)",
        "def login(password: str, token: Optional[OAuth2Token] = None, api_key=API_KEY_2):",
        "password: Uint8Array;\ncredential: ~azure.core.TokenCredential",
        "DB_PASSWORD=${DB_PASSWORD}\nAPI_KEY=your-api-key-here\nSECRET_KEY=changeme\nTOKEN=<paste it>\nPASSWORD=",
        "POSTGRES_PASSWORD=postgres\nPWD=/home/me/project1\nPASSWORD_FILE=/run/secrets/db1",
        "postgres://postgres:postgres@db https://user:password@host mysql://u:${PW}@h http://host:8080/a@b",
        f"commit {HEX}{HEX[:8]}\nsha256: {HEX}{HEX}\ncache_key = '{HEX}'\nkey: {HEX}\nnextPageToken: {RANDOM}",
        f'"integrity": "sha512-{RANDOM}==", PUBLIC_KEY={RANDOM} max_tokens=4096 bypass={HEX}',
        "sk-learn-compatible-estimator task-1234567890abcdefghij ghp_xxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxx",
        "Authorization: Bearer YOUR_ACCESS_TOKEN_GOES_HERE",
        "A key begins with -----BEGIN PRIVATE KEY----- and ends with -----END PRIVATE KEY-----.",
        f"-----BEGIN PUBLIC KEY-----\n{KEY_LINES[0]}\n-----END PUBLIC KEY-----",
        "Enter the password:",
        "The default password policy, a machine learning password checker, and the login page password fields.",
        "machine api.example login ana password <password>\nmachine b.example login ana password $NETRC_PASSWORD",
        "Use the --password option. --password PASSWORD, --password $DB_PW1, --password <value>, --password --port5432",
        f"psql --no-password staging2024 --password-file secrets2024 --cache-key {HEX} --key {HEX} --bypass {HEX}",
        'add_argument("--password", "-p") option("--token", "access_token_name") run(["--password", password2024])',
        f"http://localhost:5173/@vite/client http://h:8080/{HEX}@2x.png http://h:PORT/{HEX}@2 http://[::1]:80/aB3x9@b",
        "git+ssh://example.com:team/project.git@v1 http://host:${PORT}/u/aB3x9@b",
        'Sprintf("%s:%s@tcp(%s)/%s") user:password@tcp(db)/app main.go:12:root:${DB_PW}@tcp(db)/app',
        f"sig = inspect.signature(f)\nverify(sig={RANDOM})\n?sig=<signature>&sig=short",
        f"client-key-data: DATA+OMITTED\nclient-certificate-data: LS0t{RANDOM}{RANDOM}",
        f"KMS_KEY_ID={HEX}\nTOKEN_URL=https://h/{HEX}\nPASSWORD_RESET_DAYS=100000000\nTOKEN_STORE=redis_cluster_main",
        "mkdir -p build2024/out; docker run -p 8080:80 -u 1000:100000 app; cp -a source1 target; ssh -p 222222 nas",
        "docker run --name mysql -p3306:3306 mysql; find /var/lib/mysql -print0; go test -tags mysql -parallel 4",
        "mysql -u root -p database1\nmysql -p\nmysql -P33060 -p$DB_PW mysql -p${PW} mysql -p<password> mysql -pSECRET",
        "mysql app && tar -pxzvf2 a; mysql app | cut -pabcdef1\nmysql app\nls -plarth1",
        'sshpass -f file ssh -p 222222 nas; sshpass -p "$SSH_PW2" ssh nas; docker login -p $(cat pw) -u ana',
        "Avoid the sshpass -p option. With redis-cli -a followed by it, or docker login -p instead, it is seen.",
        """run("sshpass -p " + password1 + " ssh"); run(["sshpass", "-p", password1]); 'mysql -p'+self.pw1+' app'""",
        "curl -u ana https://example.com:8443/x; curl -u ana:$API_PW2 h",
        "curl -u user:password h; curl -u me:API_TOKEN h",
        "curl h | sort -u a:bcdefg1; curl --user-agent bot:version1 h; redis-cli -a --no-auth-warning",
        "root:x:0:0:root:/root:/bin/bash\ndaemon:*:19000:0:99999:7:::\n_www:*:70:70:Web:/Library:/usr/bin/false",
        "app.log:5432:INFO:root:started\nmain.py:1234:key:value:another1\nsrc/db:5432:a:b:cdefgh1\nf.c:5432:7:error:unused",
        "arn:aws:logs:*:*:group:name:stream1 user:*:profile:name:display 2001:4860:abcd:ef01:abcdef",
        "127.0.0.1:5432:5432",
        "hostname:port:database:username:password\ndb:5432:app:ana:${PW}\ndb:5432:app:ana:DB_PASSWORD\ndb:5432:a:b:field5:6",
        'SERVER_INFO_META_KEY = "io.modelcontextprotocol/serverInfo"',
        f"{RANDOM}{RANDOM}-sk-{RANDOM}",
    ],
)
def test_ordinary_text_is_left_alone(text):
    assert found(text) == []


@pytest.mark.parametrize("after", ["", "_1", "_22", "_prod", "_production", "_live", ": str", "_2: str"])
def test_every_telling_word_is_found_with_every_ending(after):
    for word in (*PASSWORD_NAMES, *SECRET_NAMES):
        assert [value for _, value in found(f'api_{word}{after} = "{RANDOM}"')] == [RANDOM], word


@pytest.mark.parametrize(
    "command", ["mysql --password {}", "mysql -u root -p{}", "sshpass -p {} ssh nas", "curl -s -u ana:{} example.com"]
)
def test_an_option_in_a_tool_calls_list_of_arguments_is_found(command):
    call = {"type": "tool_use", "input": {"command": command.format("Summer2024").split()}}
    assert found({"messages": [{"content": [call]}]}) == [("password", "Summer2024")]


def test_a_pgpass_password_is_masked_around_its_escapes():
    assert found("db:5432:app:ana:Tr0ub4\\:dor3x9\n") == [("password", "Tr0ub4"), ("password", ":dor3x9")]


@pytest.mark.parametrize(
    "text", [f"id\tp-{RANDOM}", f"id\npm_{RANDOM}", f"50%\r8_{RANDOM}", "\x1234567", "\x1bc0ffee", "\x00123456x"]
)
def test_masking_never_begins_amid_an_escape(guard, text):
    body = {"input": [text, "A_PASS=1234567\nB_PASS=bc0ffee\nC_PASS=0000123456x"]}
    assert json.loads(guard.protect(encode(body), "mask"))["input"][0] == text


def test_an_escape_in_a_tool_calls_arguments_is_no_part_of_a_key():
    assert found({"arguments": json.dumps({"content": f"id\tp-{RANDOM}\ttp-{HEX}"})}) == [("mimo_key", f"tp-{HEX}")]


def test_the_gateways_own_source_holds_nothing():
    assert found("\n".join(path.read_text() for path in (ROOT / "gateway" / "settings").glob("*.py"))) == []


@pytest.mark.outside
def test_the_requests_of_real_agents_hold_nothing():
    paths = list(outside.shared("clients/requests").glob("*.json"))
    assert paths
    assert [one for path in paths for one in found(json.loads(path.read_text()))] == []


@pytest.mark.parametrize(
    "marked",
    [
        PRIVATE_KEY,
        PRIVATE_KEY.replace("\n", "\r\n"),
        PRIVATE_KEY.replace("\n", " "),
        json.dumps({"private_key": PRIVATE_KEY + "\n"}),
        json.dumps({"private_key": PRIVATE_KEY}).replace("/", "\\/"),
        "".join(f"{number:6}→{line}\n" for number, line in enumerate(PRIVATE_KEY.split("\n"), 998)),
        "".join(f"+{line}\n" for line in PRIVATE_KEY.split("\n")),
        "".join(f"keys/id.pem:{line}\n" for line in PRIVATE_KEY.split("\n")),
        PRIVATE_KEY.rpartition("\n")[0] + "\n[cut]",
    ],
)
def test_a_private_key_is_masked_line_by_line_without_the_marks_around_its_lines(marked):
    assert found(marked) == [("private_key", line) for line in KEY_LINES]


def test_needless_escapes_hide_nothing_and_give_the_same_stand_in(guard):
    spelt = json.dumps({"password": PASSWORD}).replace("/", "\\/").replace("-", "\\u002d").replace("&", "\\u0026")
    masked = json.loads(guard.protect(encode({"input": [f"DB_PASSWORD={PASSWORD}", spelt]}), "mask"))["input"]
    assert masked[0].partition("=")[2] == json.loads(masked[1])["password"]
    assert list(guard.held.values()) == [PASSWORD]


def test_a_password_with_a_quote_is_masked_around_it(guard):
    text = r'password = "Zq81mH7x\"k0aBcDeF9"'
    masked = guard.protect(encode({"input": text}), "mask")
    assert list(guard.held.values()) == ["Zq81mH7x", "k0aBcDeF9"]
    assert json.loads(guard.restorer.data(masked)) == {"input": text}


@pytest.mark.parametrize("quote", "'`\"")
@pytest.mark.parametrize("before", ["", "A=1\n", "     2\t", "A=1\r\nexport "])
def test_a_quote_amid_a_variables_password_does_not_end_it(guard, before, quote):
    body = encode({"input": f"{before}DB_PASSWORD=Xk9{quote}fj2#kLm44\nB=2"})
    masked = guard.protect(body, "mask")
    assert (b"Xk9" in masked, b"kLm44" in masked, guard.restorer.data(masked)) == (False, False, body)


@pytest.mark.parametrize("capitals", [0, 1, 2, 3, 70_000])
def test_each_of_many_remembered_secrets_is_found_with_nothing_around_it(guard_state, guard, request, capitals):
    planted = ["correcthorse", "830172", "pässw0rd!X", PASSWORD, HEX]
    guard_state.remember(
        request.node.name, dict.fromkeys([*planted, *(f"{RANDOM}{at}" for at in range(50))], "password")
    )
    guard.protect(encode({"input": json.dumps("Q" * capitals + " ".join(f"A1-p{one}Z" for one in planted))}), "mask")
    assert list(guard.held.values()) == planted


def test_what_is_remembered_is_bounded_expires_and_belongs_to_one_key(tmp_path, monkeypatch):
    one, other = (GuardState(SqliteState(tmp_path / "state.db"), lambda: b"secret") for _ in range(2))
    one.remember("key", {HEX: "password", "sk-" + RANDOM * 100: "api_key"})
    assert (other.remembered("key"), other.remembered("another")) == (({HEX.encode(): "password"}, True), ({}, True))
    one.remember("key", {f"{RANDOM}{at}": "password" for at in range(MAX_REMEMBERED + 9)})
    secrets, is_complete = other.remembered("key")
    assert (len(secrets), HEX.encode() in secrets, is_complete) == (MAX_REMEMBERED, False, False)
    monkeypatch.setattr("gateway.guard.state.time", SimpleNamespace(time=lambda: time.time() + LIFETIME + 1))
    assert other.remembered("key") == ({}, True)


def test_a_secret_too_long_to_be_remembered_is_masked_in_signed_reasoning(guard):
    thinking = {"thinking": "sk-" + RANDOM * 100, "signature": "c2lnbmVk"}
    assert RANDOM.encode() not in guard.protect(encode({"messages": [{"content": [thinking]}]}), "mask")


def test_masking_is_undone_exactly_and_twice_changes_nothing(guard_state):
    chance = random.Random(20)
    bits = [TOKEN, PASSWORD, PRIVATE_KEY, JWT, "password", "TOKEN", "://u:", "@h", "Bearer ", *"=: \n\"'\\é{,"]
    for number in range(400):
        text = "".join(chance.choices(bits, k=12))
        body = encode({"input": [text, {"arguments": json.dumps(text)}, {"args": {"password": text}}]})
        guard = Guard(GuardSettings(), guard_state, f"key {number}")
        masked = guard.protect(body, "mask")
        json.loads(json.loads(masked)["input"][1]["arguments"])
        assert guard.protect(masked, "mask") == masked, text
        if "\\/" not in text and "é" not in text:  # a needless escape comes back as its character
            assert guard.restorer.data(masked) == body, text


def test_what_the_provider_itself_needs_is_left_alone():
    picture = base64.urlsafe_b64encode(random.Random(1).randbytes(300)).decode() + f"-{TOKEN}"
    body = {
        "model": "gpt-4o-mini",
        "reasoning": {"effort": "minimal"},
        "mcp_servers": [{"authorization_token": TOKEN}],
        "tools": [{"type": "mcp", "authorization": TOKEN, "headers": {"X-Api-Key": HEX}}],
        "messages": [
            {"content": [{"image_url": {"url": f"https://files.example/a.png?token={JWT}"}}, {"data": picture}]},
            {"role": "assistant", "encrypted_content": f"gAAA-{TOKEN}"},
            {"content": "A_PASS=gpt-4o-mini B_PASS=assistant C_PASS=minimal"},
        ],
    }
    assert found(body) == [("password", word) for word in ("gpt-4o-mini", "assistant", "minimal")]


def test_a_tools_own_field_names_protect_nothing():
    call = {"type": "tool_use", "input": {"id": TOKEN, "signature": TOKEN, "source": {"url": f"https://h/{TOKEN}"}}}
    assert found({"messages": [{"content": [call]}]}) == [("github_token", TOKEN)] * 3


def test_the_values_in_a_tools_schema_are_read_whatever_their_names():
    schema = {"default": {"id": TOKEN}, "const": {"type": TOKEN}, "examples": [{"name": TOKEN}]}
    tool = {"name": "f", "input_schema": schema, "input_examples": [{"id": TOKEN}]}
    assert found({"tools": [tool]}) == [("github_token", TOKEN)] * 4


@pytest.mark.parametrize("trusts", [True, False])
def test_signed_reasoning_keeps_what_the_model_invented_unless_another_provider_saw_secrets(guard_state, trusts):
    thinking = {"type": "thinking", "thinking": f"{TOKEN} or sk-{RANDOM}", "signature": "c2lnbmVk"}
    body = encode({"messages": [{"content": TOKEN}, {"content": [thinking]}, {"content": f"sk-{RANDOM}"}]})
    masked = Guard(GuardSettings(), guard_state, "key", trusts_signed=trusts).protect(body, "mask")
    assert (masked.count(TOKEN.encode()), masked.count(RANDOM.encode())) == (0, int(trusts))


def test_signed_reasoning_comes_back_as_it_was_signed(guard_state):
    first = Guard(GuardSettings(), guard_state, "thinker", trusts_signed=True)
    (stand_in,) = stand_ins(first.protect(encode({"input": TOKEN}), "mask"))
    signed = f"Try {stand_in}-backup, -p{stand_in} and password={stand_in}x9."
    thinking = {"thinking": first.restorer.text(signed), "signature": "c2lnbmVk"}
    second = Guard(GuardSettings(), guard_state, "thinker", trusts_signed=True)
    sent = json.loads(second.protect(encode({"messages": [{"content": [thinking]}]}), "mask"))
    assert sent["messages"][0]["content"][0]["thinking"] == signed


@pytest.mark.parametrize("shift", range(-4, 36, 4))
@pytest.mark.parametrize(
    ("text", "secret"),
    [("{}", JWT), ("Bearer {}", RANDOM), ("db:5432:app:ana:{}", HEX), ("mysql -u root -p{}", HEX), (PRIVATE_KEY, "")],
)
def test_a_secret_whose_hint_lies_across_two_steps_is_found(text, secret, shift):
    text = " " * (WINDOW - len('{"messages":[{"content":"') - shift) + text.format(secret)
    assert [value for _, value in found(text)] == ([secret] if secret else list(KEY_LINES))


@pytest.mark.parametrize("shift", range(0, 70, 7))
def test_a_secret_across_two_steps_of_a_large_body_is_found(shift):
    text = " " * (WINDOW - 25 - shift) + f"{TOKEN} DB_PASSWORD={PASSWORD}"
    assert found(text) == [("github_token", TOKEN), ("password", PASSWORD)]


def test_a_large_body_lets_other_requests_run():
    pauses = []
    Scanner(GuardSettings(), lambda: pauses.append(1)).scan(encode("x " * 2 * WINDOW))
    assert len(pauses) >= 3


def test_too_many_secrets_are_refused():
    with pytest.raises(Withheld, match="more than 2,000 secrets"):
        found(" ".join(f"{TOKEN}{number}" for number in range(MAX_SECRETS + 1)))


def test_the_operators_patterns_see_the_text_as_it_is_written():
    patterns = {"acme": r"^acme_\w+$", "pin": r'pin\s"(?P<secret>\d+)"'}
    assert found('x\nacme_12345\npin\t"830172"', patterns=patterns) == [("acme", "acme_12345"), ("pin", "830172")]
    assert found(f"{JWT} {TOKEN}", ignore=("jwt",)) == [("github_token", TOKEN)]


def test_a_runaway_pattern_stops_the_request(monkeypatch):
    monkeypatch.setattr("gateway.guard.custom.SECONDS", 0.02)
    with pytest.raises(Withheld, match='"slow" took too long'):
        found("a" * 60 + "!", patterns={"slow": r"(a|aa)+$"})


def test_signed_reasoning_is_not_trusted_while_the_remembered_secrets_are_out_of_reach(tmp_path):
    body = encode({"messages": [{"content": [{"thinking": TOKEN, "signature": "c2lnbmVk"}]}]})
    (tmp_path / "state.db").write_text("This is no database. " * 100)
    guard_state = GuardState(SqliteState(tmp_path / "state.db"), lambda: b"secret")
    assert TOKEN.encode() not in Guard(GuardSettings(), guard_state, "key", trusts_signed=True).protect(body, "mask")


def test_a_secret_of_the_system_prompt_is_masked_in_signed_reasoning(guard):
    body = {"messages": [{"content": [{"thinking": TOKEN, "signature": "c2lnbmVk"}]}], "system": TOKEN}
    assert TOKEN.encode() not in guard.protect(encode(body), "mask")
