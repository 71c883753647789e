/* Usage: PROGRAM protect|unprotect MASTER MKI PACKET...
 * Prints each packet as libsrtp transforms it. All values are hexadecimal; MKI may be empty. */
#include <srtp2/srtp.h>
#include <stdio.h>
#include <string.h>

static int read_hex(const char *text, unsigned char *octets) {
    int count = 0;
    while (sscanf(text + 2 * count, "%2hhx", octets + count) == 1)
        count++;
    return count;
}

int main(int argc, char **argv) {
    static _Alignas(8) unsigned char master[64], mki[64], packet[8192];
    int protect = strcmp(argv[1], "protect") == 0;
    read_hex(argv[2], master);
    srtp_master_key_t key = {master, mki, read_hex(argv[3], mki)}, *keys[] = {&key};
    int use_mki = key.mki_size > 0;

    srtp_policy_t policy = {.keys = keys, .num_master_keys = 1};
    policy.ssrc.type = protect ? ssrc_any_outbound : ssrc_any_inbound;
    srtp_crypto_policy_set_aes_gcm_128_16_auth(&policy.rtp);
    srtp_crypto_policy_set_aes_gcm_128_16_auth(&policy.rtcp);
    srtp_t session;
    if (srtp_init() || srtp_create(&session, &policy))
        return 100;

    for (int i = 4; i < argc; i++) {
        int len = read_hex(argv[i], packet);
        int status = protect ? srtp_protect_rtcp_mki(session, packet, &len, use_mki, 0)
                             : srtp_unprotect_rtcp_mki(session, packet, &len, use_mki);
        if (status)
            return status;
        for (int at = 0; at < len; at++)
            printf("%02x", packet[at]);
        printf("\n");
    }
    return 0;
}
