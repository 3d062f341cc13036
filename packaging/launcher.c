// bin/rlbpf of the tarball. It is linked statically, and runs the real binary with the loader and
// the libraries that lie beside it, wherever the tarball was unpacked.
#define _GNU_SOURCE
#include <err.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/auxv.h>
#include <unistd.h>

#define BUNDLED_ZONES "share/rlbpf/zoneinfo"

// The shell's status for a program that cannot be run.
enum { kCannotRun = 126 };

static char* joined(const char* folder, const char* name) {
  char* path = NULL;
  if (asprintf(&path, "%s/%s", folder, name) < 0) err(kCannotRun, "cannot make the path of %s", name);
  return path;
}

static bool exists(const char* path) { return access(path, F_OK) == 0; }

// Links are not followed, as an upgrade may point one at another release.
static const char* own_path(void) {
  const char* path = (const char*)getauxval(AT_EXECFN);
  if (path[0] == '/') return path;
  const char* folder = getcwd(NULL, 0);
  if (folder == NULL) err(kCannotRun, "cannot find the current folder");
  return joined(folder, path);
}

// The folder above bin/.
static const char* bundle_of(const char* launcher) {
  char* path = realpath(launcher, NULL);
  if (path == NULL) err(kCannotRun, "cannot find %s", launcher);
  for (int level = 0; level < 2 && path[0] != '\0'; ++level) *strrchr(path, '/') = '\0';
  if (strpbrk(path, ":;") != NULL)
    errx(kCannotRun, "cannot load libraries from %s; move it to a path without ':' and ';'", path);
  return path;
}

// The bundled OpenSSL knows only Debian's place for the host's certificate authorities.
static void find_certificate_authorities(void) {
  static const char* const files[] = {
      "/etc/ssl/certs/ca-certificates.crt",  // Alpine, Arch, Gentoo, NixOS
      "/etc/pki/tls/certs/ca-bundle.crt",    // Fedora, Red Hat, Amazon Linux
      "/etc/ssl/ca-bundle.pem",              // SUSE
      "/etc/ssl/cert.pem",
  };
  if (getenv("SSL_CERT_FILE") != NULL || getenv("SSL_CERT_DIR") != NULL || exists("/usr/lib/ssl/certs"))
    return;
  for (size_t i = 0; i < sizeof files / sizeof *files; ++i) {
    if (!exists(files[i])) continue;
    setenv("SSL_CERT_FILE", files[i], 1);
    return;
  }
}

// The host's time zones come first, as the host keeps them up to date.
static void find_time_zones(const char* bundle) {
  // A successor inherits the variable, and the release that it names may be deleted next.
  const char* chosen = getenv("TZDIR");
  if (chosen != NULL && strstr(chosen, BUNDLED_ZONES) != NULL) unsetenv("TZDIR");
  if (!exists("/usr/share/zoneinfo/Europe")) setenv("TZDIR", joined(bundle, BUNDLED_ZONES), 0);
}

int main(int count, char** arguments) {
  const char* launcher = own_path();
  const char* bundle = bundle_of(launcher);
  find_certificate_authorities();
  find_time_zones(bundle);
  // The host's config is for another OpenSSL, and may load that one's providers.
  setenv("OPENSSL_CONF", "/dev/null", 0);
  setenv("GCONV_PATH", joined(bundle, "lib/rlbpf/gconv"), 1);
  // What the daemon starts on SIGUSR2.
  setenv("RLBPF_LAUNCHER", launcher, 1);

  const char* const head[] = {
      launcher,
      "--inhibit-cache",
      "--library-path",
      joined(bundle, "lib/rlbpf"),
      joined(bundle, "libexec/rlbpf"),
  };
  const size_t head_size = sizeof head / sizeof *head;
  char** line = calloc(head_size + count + 1, sizeof *line);
  if (line == NULL) err(kCannotRun, "cannot copy the arguments");
  memcpy(line, head, sizeof head);
  for (int i = 1; i < count; ++i) line[head_size + i - 1] = arguments[i];

  // The process takes the name of this file, so that ps and pgrep know it as rlbpf.
  const char* loader = joined(bundle, "lib/rlbpf/loader/rlbpf");
  execv(loader, line);
  err(kCannotRun, "cannot run %s; keep the tarball's folders together, and link to bin/rlbpf", loader);
}
