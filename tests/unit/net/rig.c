#include "net/rig.h"

#include <errno.h>
#include <fcntl.h>
#include <openssl/pem.h>
#include <openssl/x509v3.h>
#include <poll.h>
#include <sys/mman.h>
#include <unistd.h>

#include "net/listener.h"

int rig_set_up(void **state)
{
	struct error error;

	(void)state;
	return loop_create(&error) ? 0 : -1;
}

int rig_tear_down(void **state)
{
	(void)state;
	loop_destroy(loop_current());
	return 0;
}

static void stop_loop(struct task *task)
{
	(void)task;
	loop_stop();
}

void rig_turn(void)
{
	struct task stop;

	task_init(&stop, stop_loop);
	task_yield(&stop);
	loop_run();
}

static void count_run(struct task *task)
{
	CONTAINER_OF(task, struct rig_task, task)->runs++;
}

struct task *rig_task_init(struct rig_task *counter)
{
	counter->runs = 0;
	task_init(&counter->task, count_run);
	return &counter->task;
}

int rig_listen(struct address *address)
{
	struct error error;
	int fd;

	assert_true(address_parse(address, SLICE("127.0.0.1:0"), &error));
	assert_true(listener_bind(address, &fd, 1, &error));
	return fd;
}

int rig_connect(const struct address *address)
{
	int fd = socket(address->any.sa_family, SOCK_STREAM, 0);

	assert_int_equal(connect(fd, &address->any, address_size(address)), 0);
	assert_int_equal(fcntl(fd, F_SETFL, O_NONBLOCK), 0);
	return fd;
}

int rig_accept(int listener)
{
	int fd;

	rig_run_until((fd = accept4(listener, NULL, NULL, SOCK_NONBLOCK)) >= 0);
	return fd;
}

ssize_t rig_receive(int fd, char *bytes, size_t count)
{
	size_t have = 0;

	while (have < count) {
		ssize_t got;

		rig_run_until((got = recv(fd, bytes + have, count - have, 0)) >= 0 ||
			      errno != EAGAIN);
		if (got < 0)
			return -errno;
		if (!got)
			break;
		have += (size_t)got;
	}
	return (ssize_t)have;
}

char rig_pattern(size_t offset)
{
	return (char)(offset ^ offset >> 8 ^ offset >> 16);
}

struct blob *rig_blob(size_t size)
{
	struct blob *blob = blob_create(size);

	for (size_t i = 0; i < size; i++)
		blob->data[i] = rig_pattern(i);
	return blob;
}

int rig_file(size_t size)
{
	struct blob *blob = rig_blob(size);
	int fd = memfd_create("pattern", 0);

	assert_int_equal(write(fd, blob->data, size), size);
	blob_drop(blob);
	return fd;
}

static X509 *create_certificate(EVP_PKEY *key, const char *names)
{
	X509 *certificate = X509_new();
	X509_EXTENSION *extension = X509V3_EXT_conf_nid(NULL, NULL, NID_subject_alt_name, names);

	X509_set_version(certificate, X509_VERSION_3);
	X509_gmtime_adj(X509_getm_notBefore(certificate), -3600);
	X509_gmtime_adj(X509_getm_notAfter(certificate), 3600);
	X509_NAME_add_entry_by_txt(X509_get_subject_name(certificate), "O", MBSTRING_ASC,
				   (const unsigned char *)names, -1, -1, 0);
	X509_set_issuer_name(certificate, X509_get_subject_name(certificate));
	X509_set_pubkey(certificate, key);
	X509_add_ext(certificate, extension, -1);
	X509_EXTENSION_free(extension);
	assert_true(X509_sign(certificate, key, EVP_sha256()));
	return certificate;
}

static struct slice take_text(BIO *memory, char *text, int size)
{
	return slice_make(text, (size_t)BIO_read(memory, text, size));
}

void rig_identity_init(struct rig_identity *identity, const char *names)
{
	EVP_PKEY *key = EVP_EC_gen("P-256");
	X509 *certificate = create_certificate(key, names);
	BIO *memory = BIO_new(BIO_s_mem());

	PEM_write_bio_X509(memory, certificate);
	identity->chain = take_text(memory, identity->text[0], sizeof(identity->text[0]));
	PEM_write_bio_PrivateKey(memory, key, NULL, NULL, 0, NULL, NULL);
	identity->key = take_text(memory, identity->text[1], sizeof(identity->text[1]));
	identity->ca_fd = memfd_create("authority", 0);
	assert_int_equal(write(identity->ca_fd, identity->chain.data, identity->chain.length),
			 identity->chain.length);
	(void)snprintf(identity->ca_file, sizeof(identity->ca_file), "/proc/self/fd/%d",
		       identity->ca_fd);
	BIO_free(memory);
	X509_free(certificate);
	EVP_PKEY_free(key);
}

void rig_identity_release(struct rig_identity *identity)
{
	close(identity->ca_fd);
}
