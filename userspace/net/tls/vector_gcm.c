#include "net/tls/vector_gcm.h"

#include <openssl/crypto.h>

#if __has_include(<intel-ipsec-mb.h>) && !OPENSSL_VERSION_PREREQ(3, 1)

#include <dlfcn.h>
#include <intel-ipsec-mb.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>

#define NEEDED_FEATURES (IMB_FEATURE_VAES | IMB_FEATURE_VPCLMULQDQ)

struct vector_gcm {
	struct gcm_key_data key;
};

/* Only its table of functions is used, so threads share it. */
static IMB_MGR *_Atomic manager;

static void load(void)
{
	void *library = dlopen("libIPSec_MB.so.1", RTLD_NOW | RTLD_LOCAL);

	if (!library)
		return;

	typeof(imb_get_version) *version = dlsym(library, "imb_get_version");
	typeof(alloc_mb_mgr) *allocate = dlsym(library, "alloc_mb_mgr");
	typeof(init_mb_mgr_auto) *initialise = dlsym(library, "init_mb_mgr_auto");
	typeof(free_mb_mgr) *release = dlsym(library, "free_mb_mgr");

	/* The table's layout changes between versions that share a file name. */
	if (!version || !allocate || !initialise || !release || version() != IMB_VERSION_NUM)
		return;

	IMB_MGR *candidate = allocate(0);
	IMB_ARCH architecture = IMB_ARCH_NONE;

	if (!candidate)
		return;
	if ((candidate->features & NEEDED_FEATURES) == NEEDED_FEATURES)
		initialise(candidate, &architecture);
	if (architecture == IMB_ARCH_AVX512 && !candidate->imb_errno)
		manager = candidate;
	else
		release(candidate);
}

bool vector_gcm_load(void)
{
	static pthread_once_t once = PTHREAD_ONCE_INIT;

	pthread_once(&once, load);
	return manager;
}

struct vector_gcm *vector_gcm_create(const unsigned char *key)
{
	IMB_MGR *functions = manager;
	struct vector_gcm *gcm = functions ? aligned_alloc(CACHE_LINE_BYTES,
							   align_up(sizeof(*gcm), CACHE_LINE_BYTES))
					   : NULL;

	if (gcm)
		IMB_AES128_GCM_PRE(functions, key, &gcm->key);
	return gcm;
}

void vector_gcm_destroy(struct vector_gcm *gcm)
{
	if (gcm)
		OPENSSL_cleanse(gcm, sizeof(*gcm));
	free(gcm);
}

void vector_gcm_seal(const struct vector_gcm *gcm, const unsigned char *nonce,
		     struct slice associated, struct slice text, unsigned char last_byte,
		     unsigned char *output)
{
	IMB_MGR *functions = manager;
	unsigned char *end = output + text.length;
	struct gcm_context_data state;

	IMB_AES128_GCM_INIT(functions, &gcm->key, &state, nonce, (const uint8_t *)associated.data,
			    associated.length);
	IMB_AES128_GCM_ENC_UPDATE(functions, &gcm->key, &state, output, (const uint8_t *)text.data,
				  text.length);
	IMB_AES128_GCM_ENC_UPDATE(functions, &gcm->key, &state, end, &last_byte, 1);
	IMB_AES128_GCM_ENC_FINALIZE(functions, &gcm->key, &state, end + 1, VECTOR_GCM_TAG_BYTES);
}

#else

bool vector_gcm_load(void)
{
	return false;
}

struct vector_gcm *vector_gcm_create(const unsigned char *key)
{
	(void)key;
	return NULL;
}

void vector_gcm_destroy(struct vector_gcm *gcm)
{
	assert(!gcm);
}

void vector_gcm_seal(const struct vector_gcm *gcm, const unsigned char *nonce,
		     struct slice associated, struct slice text, unsigned char last_byte,
		     unsigned char *output)
{
	(void)nonce, (void)associated, (void)text, (void)last_byte, (void)output;
	assert(!gcm);
}

#endif
