#include "net/web.hpp"

#include <fmt/core.h>

namespace syngate::net {
namespace {

constexpr std::string_view nginx_template = R"(
daemon off;
user root;
master_process {master};
worker_processes {workers};
pid {folder}/pid;
error_log stderr;
events {{ worker_connections 8192; }}
http {{
  access_log off;
  client_body_temp_path {folder}/body;
  proxy_temp_path {folder}/proxy;
  fastcgi_temp_path {folder}/fastcgi;
  uwsgi_temp_path {folder}/uwsgi;
  scgi_temp_path {folder}/scgi;
  server {{
    {server}
    location = / {{ return 200 "{page}"; }}
    location /files/ {{ alias {folder}/; }}
  }}
}}
)";

constexpr std::string_view haproxy_template = R"(
global
  nbthread 1
  maxconn 4000
listen relay
  mode tcp
  timeout connect 10s
  timeout client 5m
  timeout server 5m
  bind {}
  server backend {}
  {}
)";

void await_listening(const Namespace& where, Process& process) {
  const std::string owner = fmt::format("pid={},", process.id());
  const auto settled = [&] {
    return !process.running() || where.sh("ss -Hltxp").find(owner) != std::string::npos;
  };
  if (!eventually(settled) || !process.running()) {
    throw sys::Error("a server did not start:\n" + process.err());
  }
}

}  // namespace

Nginx::Nginx(const Namespace& where, const NginxOptions& options) {
  std::string server = options.server;
  if (server.find(" ssl") != std::string::npos) {
    where.sh(
        fmt::format("openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 "
                    "-subj /CN=test -addext subjectAltName=IP:198.18.0.2,IP:2001:db8::2 "
                    "-keyout {} -out {}",
                    folder_ / "key.pem", certificate()));
    server += fmt::format("ssl_certificate {}; ssl_certificate_key {};", certificate(),
                          folder_ / "key.pem");
  }
  write_file(folder_ / "nginx.conf",
             fmt::format(nginx_template, fmt::arg("master", options.workers > 0 ? "on" : "off"),
                         fmt::arg("workers", std::max(options.workers, 1U)),
                         fmt::arg("folder", folder_.path()), fmt::arg("server", server),
                         fmt::arg("page", page)));
  // A master takes its workers along only when it is asked to end.
  process_.emplace(where,
                   std::vector<std::string>{"nginx", "-e", "stderr", "-c", folder_ / "nginx.conf"},
                   Launch{.cgroup = options.cgroup, .orphan_signal = SIGTERM});
  await_listening(where, *process_);
}

void Nginx::publish(const std::string& name, const std::string& content) const {
  write_file(folder_ / name, content);
}

Haproxy::Haproxy(const Namespace& where, const std::string& bind, const std::string& backend,
                 const Launch& launch, const std::string& more) {
  write_file(folder_ / "haproxy.cfg", fmt::format(haproxy_template, bind, backend, more));
  process_.emplace(where, std::vector<std::string>{"haproxy", "-db", "-f", folder_ / "haproxy.cfg"},
                   launch);
  await_listening(where, *process_);
}

}  // namespace syngate::net
