#include "anycast/announcer/probe.h"

#include <curl/curl.h>
#include <jansson.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/pidfd.h>
#include <sys/un.h>
#include <unistd.h>

#include "anycast/announcer/bird_control.h"
#include "anycast/health.h"
#include "base/buffer.h"
#include "base/clock.h"

#define MAX_WAIT_MS 100
#define MAX_ANSWER_BYTES MIB
#define URL_BYTES (ADDRESS_TEXT_BYTES + sizeof("https:///live"))

struct prober {
	const struct config *config;
	const char *socket_path;
	void (*keep_alive)(void *context);
	void *context;
	CURLM *multi;
	struct curl_slist *report_fields, *probe_fields;
	int daemon_fd; /* readable once the daemon has ended; -1 while that cannot be watched */
	bool daemon_died; /* and no observation has said so yet */
	struct bird_watch bird;
	bool daemon_takes_sessions; /* that of 58d5f19 would refuse the whole report */
};

struct transfer {
	CURL *curl;
	struct buffer answer;
	CURLcode result;
	long status;
};

struct prober *prober_create(const struct config *config, const char *socket_path,
			     void (*keep_alive)(void *context), void *context)
{
	struct prober *prober = malloc(sizeof(*prober));

	if (!prober)
		return NULL;
	*prober = (struct prober){
		.config = config,
		.socket_path = socket_path,
		.keep_alive = keep_alive,
		.context = context,
		.multi = curl_multi_init(),
		.report_fields = curl_slist_append(NULL, "Content-Type: application/json"),
		.probe_fields = curl_slist_append(NULL, "Host: " HEALTH_HOST),
		.daemon_fd = -1,
	};
	bird_watch_init(&prober->bird, config->anycast);
	if (prober->multi && prober->report_fields && prober->probe_fields)
		return prober;
	prober_destroy(prober);
	return NULL;
}

void prober_destroy(struct prober *prober)
{
	if (!prober)
		return;
	bird_watch_release(&prober->bird);
	curl_multi_cleanup(prober->multi);
	curl_slist_free_all(prober->report_fields);
	curl_slist_free_all(prober->probe_fields);
	if (prober->daemon_fd >= 0)
		close(prober->daemon_fd);
	free(prober);
}

/*
 * An upgrade changes which process that is. From another PID namespace this finds nothing, and the
 * next report notices a death instead.
 */
static void watch_daemon(struct prober *prober)
{
	struct sockaddr_un address = { .sun_family = AF_UNIX };
	int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
	struct ucred peer;

	if (prober->daemon_fd >= 0)
		close(prober->daemon_fd);
	prober->daemon_fd = -1;
	if (fd < 0)
		return;
	snprintf(address.sun_path, sizeof(address.sun_path), "%s", prober->socket_path);
	if (connect(fd, (struct sockaddr *)&address, sizeof(address)) == 0 &&
	    getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &peer, &(socklen_t){ sizeof(peer) }) == 0)
		prober->daemon_fd = pidfd_open(peer.pid, 0);
	close(fd);
}

static void wait_a_little(struct prober *prober, int64_t limit_ms)
{
	struct curl_waitfd death = { .fd = prober->daemon_fd, .events = CURL_WAIT_POLLIN };

	prober->keep_alive(prober->context);
	bird_watch_tend(&prober->bird);
	curl_multi_poll(prober->multi, &death, death.fd >= 0, (int)MIN(limit_ms, MAX_WAIT_MS),
			NULL);
	if (!death.revents)
		return;
	watch_daemon(prober);
	if (prober->daemon_fd >= 0 && !poll(&(struct pollfd){ prober->daemon_fd, POLLIN, 0 }, 1, 0))
		return;
	if (prober->daemon_fd >= 0)
		close(prober->daemon_fd);
	prober->daemon_fd = -1;
	prober->daemon_died = true;
}

void prober_rest(struct prober *prober, int64_t until_ms)
{
	do
		wait_a_little(prober, MAX(until_ms - clock_monotonic_ms(), 0));
	while (!prober->daemon_died && clock_monotonic_ms() < until_ms);
}

static size_t take_answer(char *bytes, size_t size, size_t count, void *answer)
{
	buffer_append(answer, slice_make(bytes, size * count));
	return buffer_length(answer) <= MAX_ANSWER_BYTES ? size * count : 0;
}

/* Without memory `curl` stays NULL, which libcurl refuses, and the transfer counts as failed. */
static void prepare(struct prober *prober, struct transfer *transfer, const char *url)
{
	CURL *curl = curl_easy_init();

	*transfer = (struct transfer){ .curl = curl, .result = CURLE_FAILED_INIT };
	curl_easy_setopt(curl, CURLOPT_URL, url);
	curl_easy_setopt(curl, CURLOPT_PROXY, "");
	curl_easy_setopt(curl, CURLOPT_NOSIGNAL, 1L);
	curl_easy_setopt(curl, CURLOPT_TIMEOUT_MS, (long)prober->config->anycast->probe.timeout_ms);
	curl_easy_setopt(curl, CURLOPT_WRITEFUNCTION, take_answer);
	curl_easy_setopt(curl, CURLOPT_WRITEDATA, &transfer->answer);
}

/* Runs them side by side. Of each, only the outcome and the answer are left. */
static void perform(struct prober *prober, struct transfer *transfers, size_t count)
{
	int running, queued;

	for (size_t i = 0; i < count; i++)
		curl_multi_add_handle(prober->multi, transfers[i].curl);
	while (curl_multi_perform(prober->multi, &running) == CURLM_OK && running &&
	       !prober->daemon_died)
		wait_a_little(prober, MAX_WAIT_MS);
	for (CURLMsg *message; (message = curl_multi_info_read(prober->multi, &queued));)
		for (size_t i = 0; i < count; i++)
			if (transfers[i].curl == message->easy_handle)
				transfers[i].result = message->data.result;
	for (size_t i = 0; i < count; i++) {
		curl_easy_getinfo(transfers[i].curl, CURLINFO_RESPONSE_CODE, &transfers[i].status);
		curl_multi_remove_handle(prober->multi, transfers[i].curl);
		curl_easy_cleanup(transfers[i].curl);
	}
}

#define note(seen, kind, ...)      \
	((seen)->finding = (kind), \
	 (void)snprintf((seen)->problem, ANYCAST_REASON_BYTES, __VA_ARGS__))

/* The daemon's findings, or NULL with the problem noted. */
static json_t *report(struct prober *prober, const struct anycast_report *route,
		      struct observation *seen)
{
	json_t *body = json_pack("{ss ss sb sb sb sI sO*}", "state", route_state_name(route->state),
				 "reason", route->reason, "healthy", route->healthy, "converged",
				 route->converged, "wants_to_shed", route->wants_to_shed,
				 "withdrawals", (json_int_t)route->withdrawals, "sessions",
				 prober->daemon_takes_sessions ? prober->bird.sessions : NULL);
	char *text = json_dumps(body, JSON_COMPACT);
	struct transfer call;

	prepare(prober, &call, "http://localhost/v1/announcer");
	curl_easy_setopt(call.curl, CURLOPT_UNIX_SOCKET_PATH, prober->socket_path);
	curl_easy_setopt(call.curl, CURLOPT_HTTPHEADER, prober->report_fields);
	curl_easy_setopt(call.curl, CURLOPT_POSTFIELDS, text ?: "");
	perform(prober, &call, 1);
	free(text);
	json_decref(body);

	json_t *answer = json_loadb(call.answer.data, buffer_length(&call.answer), 0, NULL);

	buffer_release(&call.answer);
	if (call.result == CURLE_OK && call.status == 200 && answer)
		return answer;
	json_decref(answer);
	if (call.result == CURLE_COULDNT_CONNECT)
		note(seen, FINDING_STALLED, "no daemon answers on its control socket");
	else if (call.result != CURLE_OK)
		note(seen, FINDING_STALLED, "the daemon does not answer");
	else if (call.status == 409)
		note(seen, FINDING_BROKEN, "the daemon started without an anycast section");
	else
		note(seen, FINDING_STALLED, "the daemon answers with status %ld", call.status);
	return NULL;
}

/* A listener on all addresses is tried where clients reach it, or failing that on loopback. */
static const char *probe_url(const struct config *config, const char *listener, char url[URL_BYTES])
{
	const char *any4 = strstr(listener, "//0.0.0.0:"),
		   *any = any4 ?: strstr(listener, "//[::]:");
	char host[INET6_ADDRSTRLEN];

	if (!any) {
		snprintf(url, URL_BYTES, "%s/live", listener);
		return url;
	}
	snprintf(host, sizeof(host), "%s", any4 ? "127.0.0.1" : "::1");
	for (size_t i = config->service_addresses.count; i--;)
		if (config->service_addresses.items[i].version == (any4 ? 4 : 6))
			ip_format(&config->service_addresses.items[i], host);
	snprintf(url, URL_BYTES, "%.*s//%s%s%s%s/live", (int)(any - listener), listener,
		 any4 ? "" : "[", host, any4 ? "" : "]", strrchr(listener, ':'));
	return url;
}

/* Each makes a whole handshake. The daemon judges the certificates, since it knows them all. */
static void prepare_probe(struct prober *prober, struct transfer *probe, const char *listener)
{
	char url[URL_BYTES];

	prepare(prober, probe, probe_url(prober->config, listener, url));
	curl_easy_setopt(probe->curl, CURLOPT_HTTPHEADER, prober->probe_fields);
	curl_easy_setopt(probe->curl, CURLOPT_FORBID_REUSE, 1L);
	curl_easy_setopt(probe->curl, CURLOPT_SSL_SESSIONID_CACHE, 0L);
	curl_easy_setopt(probe->curl, CURLOPT_SSL_VERIFYPEER, 0L);
	curl_easy_setopt(probe->curl, CURLOPT_SSL_VERIFYHOST, 0L);
	curl_easy_setopt(probe->curl, CURLOPT_CAINFO, NULL);
}

static const char *listener_at(const json_t *listeners, size_t index)
{
	return json_string_value(json_array_get(listeners, index)) ?: "";
}

static void probe_listeners(struct prober *prober, const json_t *listeners,
			    struct observation *seen)
{
	size_t count = json_array_size(listeners);
	struct transfer *probes = calloc(count + 1, sizeof(*probes));

	if (!probes) {
		note(seen, FINDING_STALLED, "the announcer is out of memory");
		return;
	}
	for (size_t i = 0; i < count; i++)
		prepare_probe(prober, &probes[i], listener_at(listeners, i));
	perform(prober, probes, count);
	for (size_t i = count; i--;) {
		if (probes[i].result != CURLE_OK)
			note(seen, FINDING_PROBE_FAILED, "the probe of %s failed: %s",
			     listener_at(listeners, i), curl_easy_strerror(probes[i].result));
		else if (probes[i].status != 200)
			note(seen, FINDING_PROBE_FAILED, "the probe of %s got status %ld",
			     listener_at(listeners, i), probes[i].status);
		buffer_release(&probes[i].answer);
	}
	free(probes);
}

static bool says(const json_t *answer, const char *name)
{
	return json_is_true(json_object_get(answer, name));
}

static void read_findings(struct prober *prober, const json_t *answer, struct observation *seen)
{
	const char *fault = json_string_value(json_object_get(answer, "fault"));

	seen->draining = says(answer, "draining");
	seen->overloaded = says(answer, "overloaded");
	seen->may_shed = says(answer, "may_shed");
	seen->bad_certificate = says(answer, "bad_certificate");
	seen->stands_back = says(answer, "stands_back");
	if (!prober->daemon_died)
		watch_daemon(prober);
	if (fault)
		note(seen, says(answer, "certain") ? FINDING_BROKEN : FINDING_STALLED, "%s", fault);
	else
		probe_listeners(prober, json_object_get(answer, "listeners"), seen);
}

void prober_observe(struct prober *prober, const struct anycast_report *route,
		    struct observation *seen)
{
	*seen = (struct observation){ 0 };

	json_t *answer = prober->daemon_died ? NULL : report(prober, route, seen);

	prober->daemon_takes_sessions = says(answer, "takes_sessions");
	if (answer)
		read_findings(prober, answer, seen);
	json_decref(answer);
	if (prober->daemon_died)
		note(seen, FINDING_BROKEN, "the daemon has exited");
	prober->daemon_died = false;
}
