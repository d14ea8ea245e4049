"""Django's admin under gunicorn, and a visitor who logs in to it as a browser would.

Arguments: `collect`, which gathers its static files in ./collected/static; `serve` and an address;
or `call`, an address and the `Host` to ask for.
"""

import hashlib
import re
import sys
from http.client import HTTPConnection, HTTPResponse
from http.cookies import SimpleCookie
from urllib.parse import urlencode

import django
from django.conf import settings
from django.core.management import call_command
from django.core.wsgi import get_wsgi_application
from django.http import HttpRequest, HttpResponse
from django.middleware.csrf import get_token
from django.urls import path
from gunicorn.app.base import BaseApplication

PASSWORD = "made up for this test"
urlpatterns: list[object] = []


def configure() -> None:
    # Nothing here knows of a proxy.
    apps = ["admin", "auth", "contenttypes", "sessions", "messages", "staticfiles"]
    processors = [
        "django.template.context_processors.request",
        "django.contrib.auth.context_processors.auth",
        "django.contrib.messages.context_processors.messages",
    ]
    settings.configure(
        SECRET_KEY=PASSWORD,
        ALLOWED_HOSTS=[".www.test", "alias.test"],
        ROOT_URLCONF=__name__,
        STATIC_URL="/static/",
        STATIC_ROOT="collected/static",
        PASSWORD_HASHERS=["django.contrib.auth.hashers.MD5PasswordHasher"],
        DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": "db"}},
        INSTALLED_APPS=[f"django.contrib.{app}" for app in apps],
        MIDDLEWARE=[
            "django.contrib.sessions.middleware.SessionMiddleware",
            "django.middleware.csrf.CsrfViewMiddleware",
            "django.contrib.auth.middleware.AuthenticationMiddleware",
            "django.contrib.messages.middleware.MessageMiddleware",
        ],
        TEMPLATES=[
            {
                "BACKEND": "django.template.backends.django.DjangoTemplates",
                "APP_DIRS": True,
                "OPTIONS": {"context_processors": processors},
            }
        ],
    )
    django.setup()


def upload(request: HttpRequest) -> HttpResponse:
    if request.method == "POST":
        digest = hashlib.sha256(request.FILES["file"].read()).hexdigest()
        return HttpResponse(f"{request.user} sent {digest}")
    return HttpResponse(
        f"""<form method=post enctype=multipart/form-data>
        <input type=hidden name=csrfmiddlewaretoken value={get_token(request)}>
        <label>File <input type=file name=file></label><button>Send</button></form>"""
    )


def serve(address: str) -> None:
    configure()
    # These need the settings.
    from django.contrib import admin
    from django.contrib.auth.models import User

    urlpatterns.append(path("admin/upload/", admin.site.admin_view(upload)))
    urlpatterns.append(path("admin/", admin.site.urls))
    call_command("migrate", verbosity=0)
    for name in ["ada", "grace"]:
        User.objects.create_superuser(name, password=PASSWORD)

    class Gunicorn(BaseApplication):
        def load_config(self) -> None:
            self.cfg.set("bind", address)
            self.cfg.set("loglevel", "error")
            # With threads it keeps connections open, for two seconds.
            self.cfg.set("threads", 2)
            self.cfg.set("control_socket_disable", True)

        def load(self) -> object:
            return get_wsgi_application()

    Gunicorn().run()


def call(address: str, host: str) -> None:
    connection, cookies = HTTPConnection(address), SimpleCookie()

    def ask(target: str, form: str | None = None) -> tuple[HTTPResponse, str]:
        fields = {"Host": host}
        if cookies:
            fields["Cookie"] = "; ".join(f"{k}={v.value}" for k, v in cookies.items())
        if form:
            fields["Origin"] = f"http://{host}"
            fields["Content-Type"] = "application/x-www-form-urlencoded"
        connection.request("POST" if form else "GET", target, form, fields)
        response = connection.getresponse()
        for line in response.headers.get_all("Set-Cookie", []):
            cookies.load(line)
        return response, response.read().decode()

    login = ask("/admin/")[0].headers["Location"]
    token = re.findall(r'name="csrfmiddlewaretoken" value="(\w+)"', ask(login)[1])[0]
    form = {"csrfmiddlewaretoken": token, "username": "ada", "password": PASSWORD}
    response, page = ask(login, urlencode(form))
    assert (response.status, response.headers["Location"]) == (302, "/admin/"), page
    assert "<strong>ada</strong>" in ask("/admin/")[1]
    print("ok")


if sys.argv[1] == "collect":
    configure()
    call_command("collectstatic", interactive=False, verbosity=0)
elif sys.argv[1] == "serve":
    serve(sys.argv[2])
else:
    call(sys.argv[2], sys.argv[3])
