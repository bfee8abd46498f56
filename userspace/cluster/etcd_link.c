#include "cluster/etcd_link.h"

#include <limits.h>
#include <stdlib.h>

#include "base/metrics.h"
#include "cluster/etcd_json.h"

METRIC_COUNTER(failovers, "ringside_etcd_endpoint_failures_total", "",
	       "Times that an etcd endpoint failed to answer.");

static size_t receive(char *bytes, size_t size, size_t count, void *received)
{
	struct buffer *buffer = received;

	buffer_append(buffer, slice_make(bytes, size * count));
	return buffer->failed || buffer_length(buffer) > ETCD_MAX_ANSWER_BYTES ? 0 : size * count;
}

static bool set_pem(CURL *curl, CURLoption option, struct slice pem)
{
	struct curl_blob blob = { (void *)pem.data, pem.length, CURL_BLOB_NOCOPY };

	return curl_easy_setopt(curl, option, &blob) == CURLE_OK;
}

static bool configure(struct etcd_link *link)
{
	const struct etcd_options *options = &link->etcd->options;
	CURL *curl = link->curl;

#define SET(option, value) (curl_easy_setopt(curl, CURLOPT_##option, value) == CURLE_OK)
	/* Probes find the connection that a restarted host has forgotten, under a quiet watch. */
	return SET(TCP_KEEPALIVE, 1L) && SET(TCP_KEEPIDLE, 1L) && SET(TCP_KEEPINTVL, 1L) &&
	       SET(NOSIGNAL, 1L) && SET(QUICK_EXIT, 1L) && SET(PROXY, "") &&
	       SET(HTTP_VERSION, (long)CURL_HTTP_VERSION_1_1) &&
	       SET(CONNECTTIMEOUT_MS, (long)options->timeout_ms) &&
	       SET(HTTPHEADER, link->etcd->headers) && SET(ERRORBUFFER, link->failure) &&
	       SET(WRITEFUNCTION, receive) && SET(WRITEDATA, &link->received) &&
	       SET(CAINFO, NULL) && SET(CAPATH, NULL) &&
	       set_pem(curl, CURLOPT_CAINFO_BLOB, options->ca) &&
	       set_pem(curl, CURLOPT_SSLCERT_BLOB, options->chain) &&
	       set_pem(curl, CURLOPT_SSLKEY_BLOB, options->key);
#undef SET
}

struct etcd_link *etcd_link_create(struct etcd *etcd)
{
	struct etcd_link *link = calloc(1, sizeof(*link));

	if (!link)
		return NULL;
	link->etcd = etcd;
	link->multi = curl_multi_init();
	link->curl = curl_easy_init();
	if (link->multi && link->curl && configure(link))
		return link;
	etcd_link_destroy(link);
	return NULL;
}

static void end(struct etcd_link *link, CURLcode outcome)
{
	if (link->running)
		curl_multi_remove_handle(link->multi, link->curl);
	link->running = false;
	link->outcome = outcome;
}

void etcd_link_destroy(struct etcd_link *link)
{
	if (!link)
		return;
	end(link, CURLE_OK);
	curl_easy_cleanup(link->curl);
	curl_multi_cleanup(link->multi);
	buffer_release(&link->received);
	free(link);
}

void etcd_link_begin(struct etcd_link *link, size_t endpoint, const char *path, const json_t *body,
		     int64_t timeout_ms)
{
	char *text = json_dumps(body, JSON_COMPACT);
	struct buffer url = { 0 };

	end(link, CURLE_OUT_OF_MEMORY);
	buffer_release(&link->received);
	link->endpoint = endpoint;
	link->failure[0] = '\0';
	buffer_printf(&url, "%s/v3/%s%c", link->etcd->options.endpoints[endpoint], path, '\0');
	link->running =
		text && !url.failed &&
		curl_easy_setopt(link->curl, CURLOPT_URL, url.data) == CURLE_OK &&
		curl_easy_setopt(link->curl, CURLOPT_COPYPOSTFIELDS, text) == CURLE_OK &&
		curl_easy_setopt(link->curl, CURLOPT_TIMEOUT_MS, (long)timeout_ms) == CURLE_OK &&
		curl_multi_add_handle(link->multi, link->curl) == CURLM_OK;
	buffer_release(&url);
	free(text);
}

void etcd_link_wait(struct etcd_link *link, int64_t timeout_ms)
{
	struct curl_waitfd cancel = { .fd = link->etcd->cancel_fd, .events = CURL_WAIT_POLLIN };
	int count;

	if (curl_multi_poll(link->multi, &cancel, 1, (int)MIN(timeout_ms, INT_MAX), NULL) !=
		    CURLM_OK ||
	    curl_multi_perform(link->multi, &count) != CURLM_OK) {
		end(link, CURLE_OUT_OF_MEMORY);
		return;
	}

	const CURLMsg *done = curl_multi_info_read(link->multi, &count);

	if (done)
		end(link, done->data.result);
	else if (atomic_load(&link->etcd->cancelled))
		end(link, CURLE_ABORTED_BY_CALLBACK);
}

static const char *describe_transfer(const struct etcd_link *link)
{
	if (atomic_load(&link->etcd->cancelled))
		return "the node is stopping";
	if (link->outcome == CURLE_OK)
		return "no answer from its JSON gateway; is enable-grpc-gateway set?";
	return *link->failure ? link->failure : curl_easy_strerror(link->outcome);
}

enum etcd_status etcd_link_judge(const struct etcd_link *link, const json_t *message,
				 struct error *error)
{
	const char *url = link->etcd->options.endpoints[link->endpoint];
	const json_t *fault = json_object_get(message, "error");

	if (json_object_get(etcd_json_unwrap(message), "header"))
		return ETCD_OK;

	/* A stream nests what a plain call has at the top. */
	const json_t *details = json_is_object(fault) ? fault : message;
	const char *text = json_string_value(json_object_get(details, "message"));
	const json_t *code =
		json_object_get(details, "code") ?: json_object_get(details, "grpc_code");

	error_format(error, "etcd at %s: %s", url, text ?: describe_transfer(link));
	return (enum etcd_status)json_integer_value(code) ?: ETCD_UNKNOWN;
}

enum etcd_status etcd_link_call(struct etcd_link *link, size_t endpoint, const char *path,
				const json_t *body, struct etcd_result *result, struct error *error)
{
	struct etcd *etcd = link->etcd;

	etcd_link_begin(link, endpoint, path, body, etcd->options.timeout_ms);
	while (link->running)
		etcd_link_wait(link, etcd->options.timeout_ms);

	struct slice text = buffer_slice(&link->received);
	json_t *message = link->outcome ? NULL : json_loadb(text.data, text.length, 0, NULL);
	enum etcd_status status = etcd_link_judge(link, message, error);

	if (!status && result && !etcd_json_result(etcd->prefix, message, 0, result, error))
		status = ETCD_UNKNOWN;
	json_decref(message);
	buffer_release(&link->received);
	return status;
}

size_t etcd_pass_over(struct etcd *etcd, size_t endpoint)
{
	size_t next = (endpoint + 1) % etcd->options.endpoint_count;

	metric_add(&failovers, 1);
	atomic_compare_exchange_strong(&etcd->preferred, &endpoint, next);
	return next;
}
