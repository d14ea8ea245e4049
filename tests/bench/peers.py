"""Starts Debian's nginx, Varnish, Apache, HAProxy, Caddy, Redis, etcd and gdnsd, each set up for its job."""

import os
from collections.abc import Mapping
from pathlib import Path

from rig import Rig, Target, fetch, free_port, listens

CORES = len(os.sched_getaffinity(0))


def started(rig: Rig, name: str, port: int, *command: str | Path) -> Target:
    process = rig.start(*command)
    process.until(lambda: listens(port))
    return Target(name, port, [process])


def any_nginx(rig: Rig, name: str, port: int, servers: str) -> Target:
    """With sendfile, and connections kept."""
    own = rig.folder / name
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    temporary = "".join(f"{kind}_temp_path {own}-{kind};" for kind in kinds)
    configuration = f"""
daemon off; worker_processes auto; pid {own}.pid; worker_rlimit_nofile 20000;
events {{}}
http {{ {temporary} sendfile on; keepalive_requests 1000000000; {servers} }}"""
    file = rig.write(f"{name}.conf", configuration)
    return started(rig, name, port, "nginx", "-e", "stderr", "-c", file)


def origin(rig: Rig, root: Path, cache_control: str = "max-age=3600") -> int:
    """The port of a server of these files. Its work counts for nobody."""
    port = free_port()
    server = f"listen 127.0.0.1:{port}; root {root}; add_header Cache-Control {cache_control};"
    any_nginx(rig, "origin", port, f"access_log off; server {{ {server} }}")
    return port


def nginx(rig: Rig, upstream: int, caches: bool = True, tls: bool = False) -> Target:
    """A proxy with a buffered access log, which keeps its files open."""
    port, folder = free_port(), rig.folder
    certificate = f"ssl_certificate {folder}/site.crt; ssl_certificate_key {folder}/site.key; ssl_protocols TLSv1.3;"
    servers = f"""
access_log {folder}/nginx-access.log combined buffer=64k;
open_file_cache max=15000 inactive=10m;
proxy_cache_path {folder}/nginx-cache levels=1:2 keys_zone=pages:100m;
upstream origin {{ server 127.0.0.1:{upstream}; keepalive 64; keepalive_requests 1000000000; }}
server {{
  listen 127.0.0.1:{port} {"ssl http2" * tls}; {certificate * tls}
  location / {{
    proxy_pass http://origin; proxy_http_version 1.1; proxy_set_header Connection "";
    proxy_set_header X-Forwarded-For $remote_addr;
    {"proxy_cache pages; add_header Cache-Status $upstream_cache_status;" * caches}
  }}
}}"""
    return any_nginx(rig, "nginx", port, servers)


def haproxy(rig: Rig, upstream: int) -> Target:
    """It writes no log."""
    port = free_port()
    configuration = f"""global
  maxconn 1000
defaults
  mode http
  timeout connect 10s
  timeout client 60s
  timeout server 60s
listen site
  bind 127.0.0.1:{port}
  option forwardfor
  server origin 127.0.0.1:{upstream}
"""
    file = rig.write("haproxy.cfg", configuration)
    return started(rig, "HAProxy", port, "haproxy", "-db", "-f", file)


def caddy(rig: Rig, root: Path) -> Target:
    """Static files over TLS, since it has no cache. It writes no log."""
    port, folder = free_port(), rig.folder
    configuration = f"""{{
  admin off
  auto_https off
  ocsp_stapling off
  servers {{
    protocols h1 h2
  }}
}}
:{port} {{
  bind 127.0.0.1
  tls {folder}/site.crt {folder}/site.key
  root * {root}
  file_server
}}"""
    file = rig.write("Caddyfile", configuration)
    homes = [f"XDG_{kind}_HOME={folder}" for kind in ("CONFIG", "DATA")]
    return started(rig, "Caddy", port, "env", *homes, "caddy", "run", "--config", file)


def varnish(rig: Rig, origin: int) -> Target:
    """In memory. It logs to shared memory, and nothing writes that to disk."""
    port = free_port()
    rules = f"""vcl 4.1;
backend origin {{ .host = "127.0.0.1"; .port = "{origin}"; }}
sub vcl_deliver {{ if (obj.hits > 0) {{ set resp.http.Cache-Status = "HIT"; }} }}"""
    command = ["varnishd", "-F", "-j", "none", "-T", "none", "-s", "malloc,512m"]
    files = ["-n", f"{rig.folder}/varnish", "-f", str(rig.write("cache.vcl", rules))]
    return started(rig, "Varnish", port, *command, *files, "-a", f"127.0.0.1:{port}")


def apache(rig: Rig, root: Path) -> Target:
    """Static files, with the event MPM and a buffered access log."""
    port, folder, modules = free_port(), rig.folder, "/usr/lib/apache2/modules"
    user = "User nobody\nGroup nogroup" if os.getuid() == 0 else ""
    configuration = f"""
LoadModule mpm_event_module {modules}/mod_mpm_event.so
LoadModule authz_core_module {modules}/mod_authz_core.so
{user}
ServerName localhost
Listen 127.0.0.1:{port}
DefaultRuntimeDir {folder}
PidFile {folder}/apache.pid
ErrorLog /dev/stderr
BufferedLogs on
CustomLog {folder}/apache-access.log "%h %l %u %t \\"%r\\" %>s %b"
DocumentRoot {root}
EnableSendfile on
MaxKeepAliveRequests 0
ThreadLimit 128
ThreadsPerChild 128
MaxRequestWorkers 128
ServerLimit 1
StartServers 1
"""
    file = rig.write("apache.conf", configuration)
    return started(rig, "Apache", port, "apache2", "-DFOREGROUND", "-f", file)


def redis(rig: Rig) -> Target:
    port = free_port()
    command = ["redis-server", "--bind", "127.0.0.1", "--port", str(port), "--save", ""]
    return Target("Redis", port, started(rig, "", port, *command).processes, "redis")


def etcd(rig: Rig) -> Target:
    """One member, through its HTTP gateway. It syncs each commit."""
    port, peer = free_port(), f"http://127.0.0.1:{free_port()}"
    client = f"http://127.0.0.1:{port}"
    process = rig.start(
        "etcd",
        f"--data-dir={rig.folder}/etcd",
        f"--listen-client-urls={client}",
        f"--advertise-client-urls={client}",
        f"--listen-peer-urls={peer}",
        f"--initial-advertise-peer-urls={peer}",
        f"--initial-cluster=default={peer}",
    )
    process.until(lambda: b"true" in fetch(port, "/health")[1])
    return Target("etcd", port, [process])


def gdnsd(rig: Rig, zone: str, addresses: Mapping[str, str]) -> Target:
    """A static zone, with a thread for each core."""
    port, folder = free_port(), rig.folder / "gdnsd"
    (folder / "zones").mkdir(parents=True)
    (folder / "config").write_text(
        f"options => {{ listen => 127.0.0.1:{port}, udp_threads => {CORES},"
        f" run_dir => {folder}/run, state_dir => {folder}/state }}"
    )
    records = "".join(f"{name} A {address}\n" for name, address in addresses.items())
    apex = "@ SOA ns hostmaster 1 7200 1800 259200 900\n@ NS ns\nns A 127.0.0.1\n"
    (folder / "zones" / zone).write_text(apex + records)
    processes = started(rig, "", port, "gdnsd", "-c", folder, "start").processes
    return Target("gdnsd", port, processes, "dns")
