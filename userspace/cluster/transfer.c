#include "cluster/transfer.h"

#include <limits.h>

#include "base/clock.h"

#define SET(option, value) TRANSFER_SET(transfer, option, value)
#define BLOB(pem) (&(struct curl_blob){ (void *)(pem).data, (pem).length, CURL_BLOB_NOCOPY })

static size_t receive(char *bytes, size_t size, size_t count, void *context)
{
	struct transfer *transfer = context;
	struct buffer *received = &transfer->received;

	transfer->heard_ms = clock_monotonic_ms();
	buffer_append(received, slice_make(bytes, size * count));
	return received->failed || buffer_length(received) > transfer->max_bytes ? 0 : size * count;
}

bool transfer_init(struct transfer *transfer, int64_t connect_timeout_ms, size_t max_bytes)
{
	transfer->max_bytes = max_bytes;
	transfer->multi = curl_multi_init();
	transfer->curl = curl_easy_init();
	return transfer->multi && transfer->curl && SET(NOSIGNAL, 1L) && SET(QUICK_EXIT, 1L) &&
	       SET(PROXY, "") && SET(HTTP_VERSION, (long)CURL_HTTP_VERSION_1_1) &&
	       SET(CONNECTTIMEOUT_MS, (long)connect_timeout_ms) &&
	       SET(ERRORBUFFER, transfer->failure) && SET(WRITEFUNCTION, receive) &&
	       SET(WRITEDATA, transfer);
}

void transfer_release(struct transfer *transfer)
{
	transfer_reset(transfer);
	curl_easy_cleanup(transfer->curl);
	curl_multi_cleanup(transfer->multi);
}

bool transfer_use_roots(struct transfer *transfer, struct slice ca)
{
	struct curl_blob *authorities = BLOB(ca);

	return SET(CAINFO, NULL) && SET(CAPATH, NULL) && SET(CAINFO_BLOB, authorities);
}

bool transfer_identify(struct transfer *transfer, struct slice chain, struct slice key)
{
	struct curl_blob *certificates = BLOB(chain), *private_key = BLOB(key);

	return SET(SSLCERT_BLOB, certificates) && SET(SSLKEY_BLOB, private_key);
}

void transfer_end(struct transfer *transfer, CURLcode outcome)
{
	if (transfer->running)
		curl_multi_remove_handle(transfer->multi, transfer->curl);
	transfer->running = false;
	transfer->outcome = outcome;
}

void transfer_reset(struct transfer *transfer)
{
	transfer_end(transfer, CURLE_OUT_OF_MEMORY);
	buffer_release(&transfer->received);
	transfer->failure[0] = '\0';
}

void transfer_begin(struct transfer *transfer, const char *url, const char *body)
{
	transfer->heard_ms = clock_monotonic_ms();
	transfer->running = SET(URL, url) &&
			    (body ? SET(COPYPOSTFIELDS, body) : SET(HTTPGET, 1L)) &&
			    curl_multi_add_handle(transfer->multi, transfer->curl) == CURLM_OK;
}

void transfer_wait(struct transfer *transfer, int wake_fd, int64_t timeout_ms)
{
	struct curl_waitfd wake = { .fd = wake_fd, .events = CURL_WAIT_POLLIN };
	int limit_ms = (int)MIN(timeout_ms, INT_MAX), count;

	if (curl_multi_poll(transfer->multi, &wake, wake_fd >= 0, limit_ms, NULL) != CURLM_OK ||
	    curl_multi_perform(transfer->multi, &count) != CURLM_OK) {
		transfer_end(transfer, CURLE_OUT_OF_MEMORY);
		return;
	}

	const CURLMsg *done = curl_multi_info_read(transfer->multi, &count);

	if (done)
		transfer_end(transfer, done->data.result);
}

const char *transfer_explain(const struct transfer *transfer)
{
	return *transfer->failure ? transfer->failure : curl_easy_strerror(transfer->outcome);
}

bool transfer_add_header(struct curl_slist **headers, const char *line)
{
	struct curl_slist *longer = curl_slist_append(*headers, line);

	*headers = longer ?: *headers;
	return longer;
}
