const HINTS_BY_FINGERPRINT: Record<string, string> = {
  "62f2729f8373c3a0f012a4b47b81e73cd5581525ff9d4ea4637f0e47aa186b74":
    "that is MinIO's own key: a dump's cluster.info is for MinIO alone, and --skip-locked passes over it",
  "74951478965ac73ab9e0c3cfd533b009cc8864875425ef965b407cf65809e96f":
    "that is MinIO's own key; give mc your support_public.pem and take the dump again",
};

/** Explains a stream that is locked because it is for one of MinIO's two support keys. */
export function minioKeyHint(recipients: readonly string[]): string | undefined {
  return recipients.map((recipient) => HINTS_BY_FINGERPRINT[recipient]).find(Boolean);
}
