#include "cluster/feed_client.h"

#include <jansson.h>

#include "base/clock.h"

#define MOMENT_MS 100
#define SET(option, value) (curl_easy_setopt(client->curl, CURLOPT_##option, value) == CURLE_OK)

static size_t receive(char *bytes, size_t size, size_t count, void *context)
{
	struct feed_client *client = context;
	struct buffer *received = &client->received;

	client->heard_ms = clock_monotonic_ms();
	buffer_append(received, slice_make(bytes, size * count));
	return received->failed || buffer_length(received) > FEED_CLIENT_MAX_BYTES ? 0
										   : size * count;
}

bool feed_client_init(struct feed_client *client, const struct config_parent *settings,
		      struct slice ca)
{
	struct curl_blob authorities = { (void *)ca.data, ca.length, CURL_BLOB_NOCOPY };

	if (curl_global_init(CURL_GLOBAL_DEFAULT) != CURLE_OK)
		return false;
	client->settings = settings;
	client->multi = curl_multi_init();
	client->curl = curl_easy_init();
	return client->multi && client->curl && SET(NOSIGNAL, 1L) && SET(QUICK_EXIT, 1L) &&
	       SET(PROXY, "") && SET(HTTP_VERSION, (long)CURL_HTTP_VERSION_1_1) &&
	       SET(CONNECTTIMEOUT_MS, (long)settings->timeout_ms) &&
	       SET(ERRORBUFFER, client->failure) && SET(WRITEFUNCTION, receive) &&
	       SET(WRITEDATA, client) &&
	       (!ca.length ||
		(SET(CAINFO, NULL) && SET(CAPATH, NULL) && SET(CAINFO_BLOB, &authorities)));
}

void feed_client_end(struct feed_client *client, CURLcode outcome)
{
	if (client->running)
		curl_multi_remove_handle(client->multi, client->curl);
	client->running = false;
	client->outcome = outcome;
}

void feed_client_release(struct feed_client *client)
{
	if (!client->settings)
		return;
	feed_client_end(client, CURLE_OK);
	curl_easy_cleanup(client->curl);
	curl_multi_cleanup(client->multi);
	curl_slist_free_all(client->headers);
	buffer_release(&client->received);
	curl_global_cleanup();
}

static bool add_header(struct feed_client *client, const char *line)
{
	struct curl_slist *longer = curl_slist_append(client->headers, line);

	client->headers = longer ?: client->headers;
	return longer;
}

void feed_client_begin(struct feed_client *client, const char *base, const char *target,
		       const char *header, const char *body)
{
	struct buffer url = { 0 }, bearer = { 0 };

	feed_client_end(client, CURLE_OUT_OF_MEMORY);
	buffer_release(&client->received);
	curl_slist_free_all(client->headers);
	client->headers = NULL;
	client->base = base;
	client->failure[0] = '\0';
	client->heard_ms = clock_monotonic_ms();
	buffer_printf(&url, "%s%s%c", base, target, '\0');
	buffer_printf(&bearer, "Authorization: Bearer %.*s%c", SLICE_PRINT(client->settings->token),
		      '\0');
	client->running = !url.failed && !bearer.failed && add_header(client, bearer.data) &&
			  (!header || add_header(client, header)) && SET(URL, url.data) &&
			  SET(HTTPHEADER, client->headers) &&
			  (body ? SET(COPYPOSTFIELDS, body) : SET(HTTPGET, 1L)) &&
			  curl_multi_add_handle(client->multi, client->curl) == CURLM_OK;
	buffer_release(&url);
	buffer_release(&bearer);
}

void feed_client_wait(struct feed_client *client)
{
	int count;

	if (curl_multi_poll(client->multi, NULL, 0, MOMENT_MS, NULL) != CURLM_OK ||
	    curl_multi_perform(client->multi, &count) != CURLM_OK) {
		feed_client_end(client, CURLE_OUT_OF_MEMORY);
		return;
	}

	const CURLMsg *done = curl_multi_info_read(client->multi, &count);

	if (done)
		feed_client_end(client, done->data.result);
}

long feed_client_status(const struct feed_client *client)
{
	long status = 0;

	curl_easy_getinfo(client->curl, CURLINFO_RESPONSE_CODE, &status);
	return status;
}

bool feed_client_has_sent(const struct feed_client *client)
{
	long bytes = 0;

	return curl_easy_getinfo(client->curl, CURLINFO_REQUEST_SIZE, &bytes) != CURLE_OK || bytes;
}

void feed_client_explain(const struct feed_client *client, struct error *error)
{
	struct slice text = buffer_slice(&client->received);
	json_t *answer = json_loadb(text.data, text.length, 0, NULL);
	const char *cause =
		json_string_value(json_object_get(json_object_get(answer, "error"), "message"));

	if (!cause && client->outcome != CURLE_OK)
		cause = *client->failure ? client->failure : curl_easy_strerror(client->outcome);
	if (!cause && feed_client_status(client) == 200)
		cause = "the answer ended early, or is not that of a Ringside";
	if (cause)
		error_format(error, "%s: %s", client->base, cause);
	else
		error_format(error, "%s: status %ld", client->base, feed_client_status(client));
	json_decref(answer);
}
