#include "edge/certificates.h"

#include <search.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/metrics.h"
#include "config/schema.h"

#define MAX_FILE_BYTES MIB

METRIC_GAUGE(first_expiry, "ringside_tls_certificate_expiry_timestamp_seconds", "",
	     "When the first of the certificates for clients expires; 0 without any.");

struct loader {
	const struct config *config;
	struct opener *opener;
	struct tls_certificates **set;
	void *loaded; /* a tree of struct certificate_files, since many zones may share one */
};

static bool read_file(struct loader *loader, const char *path, struct buffer *text,
		      struct error *error)
{
	const struct config_flags flags = { .open_file = opener_read, .context = loader->opener };

	return reader_read_file(&flags, path, MAX_FILE_BYTES, text, error) ||
	       error_set(error, "%s; name a PEM file that this user may read", error->text);
}

static bool add_pair(struct loader *loader, const struct certificate_files *files,
		     struct error *error)
{
	struct buffer chain = { 0 }, key = { 0 };
	struct error cause;
	bool added = read_file(loader, files->chain, &chain, error) &&
		     read_file(loader, files->key, &key, error);

	if (added &&
	    !tls_certificates_add(*loader->set, buffer_slice(&chain), buffer_slice(&key), &cause))
		added = error_set(error, "cannot use the certificate %s with the key %s: %s",
				  files->chain, files->key, cause.text);
	if (key.data)
		explicit_bzero(key.data, key.end);
	buffer_release(&chain);
	buffer_release(&key);
	return added;
}

static int compare_files(const void *a, const void *b)
{
	const struct certificate_files *first = a, *second = b;

	return strcmp(first->chain, second->chain) ?: strcmp(first->key, second->key);
}

/* `zone` is NULL for the node's own. */
static bool add_list(struct loader *loader, const struct certificate_list *list,
		     const struct zone *zone, struct error *error)
{
	struct error cause;

	for (size_t i = 0; i < list->count; i++) {
		const struct certificate_files *files = &list->items[i];

		if (tfind(files, &loader->loaded, compare_files))
			continue;
		if (!*loader->set)
			*loader->set = tls_certificates_create();
		if (!*loader->set || !tsearch(files, &loader->loaded, compare_files))
			return error_set(error, "out of memory");
		if (!add_pair(loader, files, &cause))
			return setting_error(error, loader->config, zone, files->line, &cause);
	}
	return true;
}

static void keep_borrowed(void *files)
{
	(void)files;
}

bool certificates_load(struct certificates *certificates, const struct config *config,
		       struct opener *opener, struct error *error)
{
	struct loader clients = { config, opener, &certificates->clients, NULL };
	struct loader admin = { config, opener, &certificates->admin, NULL };
	bool loaded = add_list(&clients, &config->certificates, NULL, error);

	for (size_t i = 0; loaded && i < config->zones.count; i++)
		loaded = add_list(&clients, &config->zones.items[i].certificates,
				  &config->zones.items[i], error);
	loaded = loaded && add_list(&admin, &config->admin.certificates, NULL, error);
	tdestroy(clients.loaded, keep_borrowed);
	tdestroy(admin.loaded, keep_borrowed);
	return loaded;
}

void certificates_install(struct certificates *certificates, struct tls_server *clients,
			  struct tls_server *admin)
{
	if (clients && certificates->clients) {
		int64_t expiry_s = tls_certificates_expiry_s(certificates->clients);

		if (expiry_s < clock_wall_ms() / 1000)
			log_line("a certificate has expired; renew it and reload");
		metric_add(&first_expiry, expiry_s - metric_read(&first_expiry));
		tls_server_set_certificates(clients, certificates->clients);
		certificates->clients = NULL;
	}
	if (admin && certificates->admin) {
		tls_server_set_certificates(admin, certificates->admin);
		certificates->admin = NULL;
	}
}

int64_t certificates_first_expiry_s(void)
{
	return metric_read(&first_expiry);
}

void certificates_release(struct certificates *certificates)
{
	tls_certificates_destroy(certificates->clients);
	tls_certificates_destroy(certificates->admin);
	*certificates = (struct certificates){ 0 };
}
