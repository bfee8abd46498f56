/*
 * Gathers each node's files, has them checked in a draft of its folder, and only then saves them.
 * Beside the authority and the certificates, AUTHORITY_FOLDER has what a later run must know:
 *
 *	NAME.subject	what the certificate was made for
 *	NAME.etcd	"1 ADDRESS new|existing": how that member of etcd began
 *	_founded	the first run has succeeded, so etcd may be running
 */
#include <errno.h>
#include <fcntl.h>
#include <ftw.h>
#include <libgen.h>
#include <spawn.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "cluster/authority.h"
#include "cluster/file.h"
#include "cluster/site/private.h"
#include "config/values.h"

/* No node can have these names. */
#define AUTHORITY_FOLDER "_authority"
#define DRAFT_FOLDER "_draft"

#define CONFIGURATION "ringside.yaml"

static const char *const own_files[] = { CONFIGURATION, "ca.crt",    "node.crt", "node.key",
					 "etcd.env",	"bird.conf", "install" };

static struct site_text kept_path(const struct site *site, const char *name, const char *ending)
{
	return site_format("%s/" AUTHORITY_FOLDER "/%s%s", site->order->directory, name, ending);
}

static bool read_file(const char *path, struct buffer *contents, struct error *error)
{
	return contents && reader_read_file(&(struct config_flags){ 0 }, path, SITE_MAX_FILE_BYTES,
					    contents, error);
}

static bool says(const char *path, const char *text)
{
	struct buffer contents = { 0 };
	struct error ignored;
	bool same = read_file(path, &contents, &ignored) &&
		    slice_equal(buffer_slice(&contents), slice_from_string(text));

	buffer_release(&contents);
	return same;
}

static struct site_file *find_file(const struct site_node *node, const char *name)
{
	list_for_each(link, &node->files) {
		struct site_file *file = CONTAINER_OF(link, struct site_file, link);

		if (strcmp(file->name, name) == 0)
			return file;
	}
	return NULL;
}

/* ---- Gathering ---- */

static bool gather_certificates(const struct site *site, struct site_node *node,
				struct authority *authority, struct error *error)
{
	char first[ADDRESS_TEXT_BYTES], second[ADDRESS_TEXT_BYTES];
	bool has_both = node->addresses[1].version;
	struct site_text note = kept_path(site, node->name, ".subject");
	struct site_text subject = site_format(
		"%s=%s%s%s", node->name, ip_format(&node->addresses[0], first).data,
		has_both ? "," : "", has_both ? ip_format(&node->addresses[1], second).data : "");

	if ((site->order->renews || !says(note.text, subject.text)) &&
	    !(authority_issue(authority, subject.text, true, error) &&
	      file_replace(note.text, slice_from_string(subject.text), 0600, error)))
		return false;
	return read_file(kept_path(site, "ca", ".crt").text, site_add_file(node, "ca.crt", error),
			 error) &&
	       read_file(kept_path(site, node->name, ".crt").text,
			 site_add_file(node, "node.crt", error), error) &&
	       read_file(kept_path(site, node->name, ".key").text,
			 site_add_file(node, "node.key", error), error);
}

static bool gather_named_file(const struct site *site, struct site_node *node, const char *name,
			      struct error *error)
{
	struct site_text description = site_format("%s", site->order->description);
	struct site_text path = site_format("%s/%s", dirname(description.text), name);
	struct stat status;

	if (*name == '/' || stat(path.text, &status) != 0 || !S_ISREG(status.st_mode))
		return true;
	if (!value_is_word(slice_from_string(name), "_./-") || strstr(name, ".."))
		return error_set(
			error,
			"%s: a file for the nodes must lie beside or below the description, "
			"and have only letters, digits and _ . - in its name",
			name);
	while (strncmp(name, "./", 2) == 0)
		name += 2;
	for (size_t i = 0; i < ARRAY_LENGTH(own_files); i++)
		if (strcmp(name, own_files[i]) == 0)
			return error_set(
				error, "rename %s; each node gets another file of that name", name);
	return find_file(node, name) ||
	       read_file(path.text, site_add_file(node, name, error), error);
}

/* NOLINTNEXTLINE(misc-no-recursion): a document is at most DOCUMENT_MAX_DEPTH deep */
static bool gather_named_files(const struct site *site, struct site_node *node, json_t *value,
			       struct error *error)
{
	const char *key;
	json_t *item;
	size_t index;

	json_array_foreach(value, index, item)
		if (!gather_named_files(site, node, item, error))
			return false;
	json_object_foreach(value, key, item)
		if (!gather_named_files(site, node, item, error))
			return false;
	return !json_is_string(value) ||
	       gather_named_file(site, node, json_string_value(value), error);
}

static struct site_text etcd_note(const struct site_node *node, bool joins)
{
	return site_format("1 %s %s\n", site_address(node, SITE_ETCD_PEER_PORT).text,
			   joins ? "existing" : "new");
}

/* A member that began as "new" beside a running etcd would never get in. */
static bool recall_etcd(const struct site *site, struct site_node *node, struct error *error)
{
	struct site_text note = kept_path(site, node->name, ".etcd");
	const char *joiner = site->order->joiner;

	node->joins_etcd = (joiner && strcmp(joiner, node->name) == 0) ||
			   says(note.text, etcd_note(node, true).text);
	return !node->runs_etcd || node->joins_etcd ||
	       says(note.text, etcd_note(node, false).text) ||
	       access(kept_path(site, "_founded", "").text, F_OK) != 0 ||
	       error_set(error,
			 "%s is to run etcd, but is not a member at this address. If the site is "
			 "running, add --join %s; if it has yet to start, delete %s",
			 node->name, node->name, site->order->directory);
}

/* ---- Folders ---- */

static bool make_parents(char *path, struct error *error)
{
	for (char *slash = strchr(path + 1, '/'); slash; slash = strchr(slash + 1, '/')) {
		*slash = '\0';
		if (mkdir(path, 0700) != 0 && errno != EEXIST)
			return error_set(error, "cannot make %s: %s", path, strerror(errno));
		*slash = '/';
	}
	return true;
}

static bool write_folder(const char *folder, const struct site_node *node, struct error *error)
{
	list_for_each(link, &node->files) {
		const struct site_file *file = CONTAINER_OF(link, struct site_file, link);
		struct site_text path = site_format("%s/%s", folder, file->name);

		if (file->contents.failed)
			return error_set(error, "out of memory");
		if (!make_parents(path.text, error) ||
		    !file_replace(path.text, buffer_slice(&file->contents),
				  file->is_program ? 0700 : 0600, error))
			return false;
	}
	for (size_t i = 0; i < ARRAY_LENGTH(own_files); i++)
		if (!find_file(node, own_files[i]))
			unlink(site_format("%s/%s", folder, own_files[i]).text);
	return true;
}

static int remove_entry(const char *path, const struct stat *status, int kind, struct FTW *place)
{
	(void)status, (void)kind, (void)place;
	return remove(path);
}

/* Runs this program in the draft, so that a folder is judged by the very code that will read it. */
static bool run_self(const char *draft, char *const *words, struct buffer *output,
		     struct error *error)
{
	posix_spawn_file_actions_t actions;
	int status = -1;
	pid_t child;

	if (posix_spawn_file_actions_init(&actions) != 0)
		return error_set(error, "out of memory");
	if (posix_spawn_file_actions_addchdir_np(&actions, draft) == 0 &&
	    posix_spawn_file_actions_addopen(&actions, STDOUT_FILENO, "../output",
					     O_WRONLY | O_CREAT | O_TRUNC, 0600) == 0 &&
	    posix_spawn_file_actions_addopen(&actions, STDERR_FILENO, "../errors",
					     O_WRONLY | O_CREAT | O_TRUNC, 0600) == 0 &&
	    posix_spawn(&child, "/proc/self/exe", &actions, NULL, words, environ) == 0)
		waitpid(child, &status, 0);
	posix_spawn_file_actions_destroy(&actions);
	if (status == 0)
		return read_file(site_format("%s/../output", draft).text, output, error);

	struct buffer errors = { 0 };

	if (read_file(site_format("%s/../errors", draft).text, &errors, error)) {
		struct slice cause = buffer_slice(&errors);

		cause = slice_cut(&cause, '\n');
		/* The line is the draft's, which nobody gets to see. */
		if (slice_starts_with(cause, SLICE("ringside: ")))
			slice_cut(&cause, ' ');
		if (slice_starts_with(cause, SLICE(CONFIGURATION ":")))
			slice_cut(&cause, ' ');
		error_format(error, "%.*s", SLICE_PRINT(cause));
	}
	buffer_release(&errors);
	return false;
}

static void write_configuration(struct buffer *out, const json_t *keys)
{
	buffer_release(out);
	buffer_printf(
		out,
		"# Made by `ringside cluster init`. Edit the site's description, not this file.\n");
	tree_write_yaml(out, keys);
}

/* The appliance judges `machine` when it boots, and makes the files of etcd and BIRD itself. */
static bool check_draft(const struct site *site, struct site_node *node, struct error *error)
{
	struct site_text draft = site_format("%s/" DRAFT_FOLDER "/node", site->order->directory);
	struct buffer *configuration = site_add_file(node, CONFIGURATION, error), ignored = { 0 };
	bool has_bird = json_object_get(json_object_get(node->keys, "anycast"), "neighbors");
	json_t *keys = json_copy(node->keys);
	bool valid = configuration && (keys || error_set(error, "out of memory"));

	json_object_del(keys, "machine");
	if (valid)
		write_configuration(configuration, keys);
	valid = valid && write_folder(draft.text, node, error) &&
		run_self(draft.text, (char *[]){ "ringside", "check", CONFIGURATION, NULL },
			 &ignored, error) &&
		(!has_bird ||
		 run_self(draft.text,
			  (char *[]){ "ringside", "announce", "--config", CONFIGURATION,
				      "--print-bird", NULL },
			  site_is_appliance(node) ? &ignored
						  : site_add_file(node, "bird.conf", error),
			  error));
	if (valid)
		write_configuration(configuration, node->keys);
	nftw(dirname(draft.text), remove_entry, 8, FTW_DEPTH | FTW_PHYS);
	buffer_release(&ignored);
	json_decref(keys);
	return valid;
}

static bool add_package_files(const struct site *site, struct site_node *node, struct error *error)
{
	struct buffer *out;

	if (node->runs_etcd) {
		if (!(out = site_add_file(node, "etcd.env", error)))
			return false;
		site_write_etcd(out, site, node);
	}
	if ((out = site_add_file(node, "install", error)))
		site_write_installer(out, node);
	return out;
}

static bool prepare(const struct site *site, struct site_node *node, struct authority *authority,
		    struct error *error)
{
	struct error cause;

	if (!recall_etcd(site, node, error))
		return false;
	return (gather_named_files(site, node, node->keys, &cause) &&
		gather_certificates(site, node, authority, &cause) &&
		site_complete_keys(site, node, &cause) && check_draft(site, node, &cause) &&
		(site_is_appliance(node) || add_package_files(site, node, &cause))) ||
	       error_set(error, "%s, for %s: %s", site->order->description, node->name, cause.text);
}

static bool enrol_joiner(const struct site *site, struct error *error)
{
	for (const struct site_node *node = site->nodes; node < site->nodes + site->node_count;
	     node++) {
		if (strcmp(node->name, site->order->joiner) != 0 || !node->runs_etcd)
			continue;

		const struct cluster_credentials credentials = {
			buffer_slice(&find_file(node, "ca.crt")->contents),
			buffer_slice(&find_file(node, "node.crt")->contents),
			buffer_slice(&find_file(node, "node.key")->contents),
		};

		if (!site_enrol(site, node, &credentials, error))
			return false;
		printf("etcd now expects %s as a new member\n", node->name);
		return true;
	}
	return error_set(error,
			 "--join is for a node that runs etcd, and %s has no such node \"%s\"",
			 site->order->description, site->order->joiner);
}

static bool save(const struct site *site, const struct site_node *node, struct error *error)
{
	struct site_text folder = site_format("%s/%s", site->order->directory, node->name);
	struct site_text note = kept_path(site, node->name, ".etcd");

	if (!write_folder(folder.text, node, error))
		return false;
	if (!node->runs_etcd)
		unlink(note.text);
	else if (!file_replace(note.text, slice_from_string(etcd_note(node, node->joins_etcd).text),
			       0600, error))
		return false;
	printf("made %s for %s%s\n", folder.text,
	       site_is_appliance(node) ? "the appliance" : "the package",
	       node->runs_etcd ? ", with etcd" : "");
	return true;
}

bool site_init(const struct site_order *order, struct error *error)
{
	struct site *site = calloc(1, sizeof(*site));
	struct site_text folder = site_format("%s/" AUTHORITY_FOLDER, order->directory);
	struct authority *authority = NULL;
	bool created;

	if (!site)
		return error_set(error, "out of memory");
	site->order = order;

	bool done = site_read(site, error) && make_parents(folder.text, error) &&
		    (authority = authority_open(folder.text, &created, error));

	for (size_t i = 0; done && i < site->node_count; i++)
		done = prepare(site, &site->nodes[i], authority, error);
	done = done && (!order->joiner || enrol_joiner(site, error));
	for (size_t i = 0; done && i < site->node_count; i++)
		done = save(site, &site->nodes[i], error);
	done = done &&
	       file_replace(kept_path(site, "_founded", "").text, SLICE("1\n"), 0600, error);
	authority_close(authority);
	site_release(site);
	free(site);
	return done;
}
