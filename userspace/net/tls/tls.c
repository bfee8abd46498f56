#include <errno.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <openssl/err.h>
#include <pthread.h>
#include <unistd.h>

#include "net/tls/internal.h"

/* Forward-secret AEAD only, all of which the kernel can offload; the fastest first. */
#define CIPHERS_1_3 "TLS_AES_128_GCM_SHA256:TLS_AES_256_GCM_SHA384:TLS_CHACHA20_POLY1305_SHA256"
#define CIPHERS_1_2 "ECDHE+AES128+AESGCM:ECDHE+AES256+AESGCM:ECDHE+CHACHA20"

static const char *kernel_obstacle;

static void probe_kernel(void)
{
#ifdef OPENSSL_NO_KTLS
	kernel_obstacle = "OpenSSL was built without kTLS; use one built with enable-ktls";
#else
	int fd = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);

	if (fd < 0) {
		kernel_obstacle = "no socket could be opened to probe for it";
		return;
	}
	/* The kernel looks for the module before it minds that the socket is not connected. */
	if (setsockopt(fd, IPPROTO_TCP, TCP_ULP, "tls", sizeof("tls")) && errno != ENOTCONN)
		kernel_obstacle = "the kernel has no tls module loaded; run 'modprobe tls', or use "
				  "a kernel with CONFIG_TLS";
	close(fd);
#endif
}

bool tls_kernel_is_available(struct error *reason)
{
	static pthread_once_t once = PTHREAD_ONCE_INIT;

	pthread_once(&once, probe_kernel);
	if (kernel_obstacle && reason)
		error_format(reason, "%s", kernel_obstacle);
	return !kernel_obstacle;
}

SSL_CTX *tls_context_create(const SSL_METHOD *method)
{
	SSL_CTX *context = SSL_CTX_new(method);

	if (!context || !SSL_CTX_set_min_proto_version(context, TLS1_2_VERSION) ||
	    !SSL_CTX_set_ciphersuites(context, CIPHERS_1_3) ||
	    !SSL_CTX_set_cipher_list(context, CIPHERS_1_2)) {
		SSL_CTX_free(context);
		return NULL;
	}
	SSL_CTX_set_options(context, SSL_OP_NO_RENEGOTIATION | SSL_OP_NO_COMPRESSION);
	SSL_CTX_set_mode(context, SSL_MODE_RELEASE_BUFFERS | SSL_MODE_NO_AUTO_CHAIN);
	return context;
}

const char *tls_take_reason(void)
{
	unsigned long code = ERR_peek_error();
	const char *reason = ERR_SYSTEM_ERROR(code) ? strerrordesc_np(ERR_GET_REASON(code))
						    : ERR_reason_error_string(code);

	ERR_clear_error();
	return reason ? reason : "unknown TLS error";
}

STACK_OF(X509) * tls_read_chain(struct slice pem)
{
	BIO *input = BIO_new_mem_buf(pem.data, (int)MIN(pem.length, INT_MAX));
	STACK_OF(X509) *chain = sk_X509_new_null();
	X509 *certificate = NULL;

	ERR_clear_error();
	while (input && chain && (certificate = PEM_read_bio_X509(input, NULL, NULL, "")) &&
	       sk_X509_push(chain, certificate))
		certificate = NULL;
	if (sk_X509_num(chain) < 1 ||
	    ERR_GET_REASON(ERR_peek_last_error()) != PEM_R_NO_START_LINE) {
		sk_X509_pop_free(chain, X509_free);
		chain = NULL;
	}
	ERR_clear_error();
	X509_free(certificate);
	BIO_free(input);
	return chain;
}

bool tls_context_load_roots(SSL_CTX *context, struct slice authorities)
{
	STACK_OF(X509) *roots = tls_read_chain(authorities);
	bool added = roots;

	for (int i = 0; added && i < sk_X509_num(roots); i++)
		added = X509_STORE_add_cert(SSL_CTX_get_cert_store(context),
					    sk_X509_value(roots, i));
	sk_X509_pop_free(roots, X509_free);
	return added && SSL_CTX_set_min_proto_version(context, TLS1_3_VERSION);
}
